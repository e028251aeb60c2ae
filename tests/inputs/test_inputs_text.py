"""Opening users' files: encodings, line ends, gzip and the limits."""

import gzip

import pytest
from input_samples import write

from msequip_plugin.errors import InputError
from msequip_plugin.inputs import text
from msequip_plugin.inputs.xmlstream import elements

TEXT = "größe = 1\nµ = 2\n"


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, encoding, line_end, packed):
    data = TEXT.replace("\n", line_end).encode(encoding)
    (tmp_path / "a").write_bytes(gzip.compress(data) if packed else data)
    assert text.read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("block", range(6, 13))
def test_a_block_boundary_splits_no_character_or_line_end(tmp_path, monkeypatch, encoding, block):
    monkeypatch.setattr(text, "_BLOCK", block)
    (tmp_path / "a").write_bytes((TEXT * 5).replace("\n", "\r\n").encode(encoding))
    assert text.read_text(tmp_path / "a") == TEXT * 5


def test_a_guessed_code_page_is_reported(tmp_path, caplog):
    (tmp_path / "a").write_bytes(TEXT.encode("cp1252"))
    text.read_text(tmp_path / "a")
    assert "Windows-1252" in caplog.text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (gzip.compress(TEXT.encode() * 50)[:-12], "truncated or damaged gzip"),
        (TEXT.encode("utf-16")[:-1], "starts as utf-16"),
        (b"PK\x03\x04rest", "Excel"),
        (b"text, then \0 a NUL", "not a text file"),
    ],
    ids=["gzip", "utf-16", "workbook", "binary"],
)
def test_unreadable_content_is_refused_with_its_cause(tmp_path, data, cause):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        text.read_text(tmp_path / "a")


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        text.read_text(tmp_path / "a")
    with pytest.raises(InputError, match="folder"):
        text.read_text(tmp_path)


def test_gzip_is_refused_past_the_expansion_limit(tmp_path):
    (tmp_path / "a").write_bytes(gzip.compress(b"A" * (text.EXPANSION_FREE_BYTES + (2 << 20))))
    with pytest.raises(InputError, match="250 times"):
        text.read_text(tmp_path / "a")


def test_xml_that_declares_entities_is_refused(tmp_path):
    path = write(tmp_path / "a", '<!DOCTYPE r [<!ENTITY a "x"><!ENTITY b "&a;&a;">]><r>&b;</r>')
    with pytest.raises(InputError, match="entities"):
        list(elements(path, "r"))


def test_streaming_frees_what_it_has_yielded(tmp_path):
    path = write(tmp_path / "a", "<r>" + "<x><y/></x>" * 100 + "</r>")
    before = [len(list(x.itersiblings(preceding=True))) for _, x in elements(path, "x")]
    assert len(before) == 100
    assert max(before) == 1
