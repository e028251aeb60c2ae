"""What a notebook shows of the package and its results."""

from pathlib import Path

import pytest

import msequip_plugin
from msequip_plugin import Results


def test_dir_shows_the_public_names_and_no_others():
    assert [name for name in dir(msequip_plugin) if name[0] != "_"] == msequip_plugin.__all__


@pytest.mark.parametrize("name", ["format1", "format2"])
def test_results_print_as_a_short_summary(name):
    results = Results.read(Path(__file__).parents[1] / "stored" / name)
    assert f"psms {len(results.psms)}," in repr(results)
    assert len(repr(results)) < 1000
    assert name == "format1" or "MSeQUiP accepts" in str(results)
