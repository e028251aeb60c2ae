"""Compiled code on a disk that is full, damaged or shared."""

import errno
import runpy

import pytest

from msequip_plugin.runtime import compiled_cache
from msequip_plugin.runtime.compiled_cache import awaits_compiling

SOURCE = """from msequip_plugin.runtime.kernels import kernel
@kernel
def scaled(x):
    return {} * x
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Gives the kernel as a new job finds it."""
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr(compiled_cache, "_warned", set())
    (tmp_path / "installed.py").write_text(SOURCE.format(2))
    return lambda: runpy.run_path(str(tmp_path / "installed.py"), run_name="builtins")["scaled"]


def is_loaded(scaled):
    assert scaled(4) == 8
    return bool(scaled.stats.cache_hits)


def no_space(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
@pytest.mark.parametrize(
    "spoil",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:99] + bytes(len(b) - 99)],
    ids=["empty", "cut", "zeros"],
)
def test_a_damaged_file_is_made_again(start, tmp_path, caplog, suffix, spoil):
    assert not is_loaded(start())
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(spoil(path.read_bytes()))
    assert not is_loaded(start())
    assert is_loaded(start())
    (warning,) = caplog.messages
    assert f"{path.parent} is damaged" in warning


def test_changed_machine_code_is_never_run(start, tmp_path):
    is_loaded(start())
    (path,) = tmp_path.rglob("*.nbc")
    content = bytearray(path.read_bytes())
    content[300] ^= 1
    path.write_bytes(content)
    assert not is_loaded(start())


@pytest.mark.parametrize("failing", ["_open_for_write", "_save_index"])
def test_a_full_disk_is_warned_of_once(start, monkeypatch, caplog, failing):
    with monkeypatch.context() as patch:
        patch.setattr(compiled_cache._Files, failing, no_space)
        scaled = start()
        assert (scaled(4), scaled(0.5)) == (8, 1.0)
    (warning,) = caplog.messages
    assert "No space left" in warning
    assert "NUMBA_CACHE_DIR" in warning
    assert awaits_compiling(start())


def test_jobs_that_save_at_once_never_get_each_others_signature(start, monkeypatch):
    first, second = start(), start()
    save_index = compiled_cache._Files._save_index

    def after_the_other(files, index):
        monkeypatch.setattr(compiled_cache._Files, "_save_index", save_index)
        second(0.25)
        save_index(files, index)

    monkeypatch.setattr(compiled_cache._Files, "_save_index", after_the_other)
    first(4)
    later = start()
    assert (later(0.25), later(4)) == (0.5, 8)


def test_a_new_source_replaces_the_old_code(start, tmp_path):
    is_loaded(start())
    assert not awaits_compiling(start())
    (tmp_path / "installed.py").write_text(SOURCE.format(30))
    assert awaits_compiling(start())
    assert start()(4) == 120
    assert len(list(tmp_path.rglob("*.nbc"))) == 1
