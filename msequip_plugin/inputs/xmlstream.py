"""Streaming XML in linear time and small memory, with no entities and no network."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lxml import etree

from msequip_plugin.errors import InputError
from msequip_plugin.inputs.text import read_chunks

Element = Any  # lxml ships no types.

_FEED = 1 << 18
_POSITION = re.compile(r", line \d+, column \d+$")


def elements(path: Path, *tags: str) -> Iterator[tuple[str, Element]]:
    """Yield (tag, element) as each of `tags` closes, in any namespace, and then free it.

    An element directly inside one of the same tag is left for its parent.
    """
    parser = etree.XMLPullParser(
        events=("end",),
        tag=[f"{{*}}{tag}" for tag in tags],
        encoding="utf-8",
        resolve_entities=False,
        no_network=True,
        remove_comments=True,
        remove_pis=True,
        remove_blank_text=True,
        collect_ids=False,
        huge_tree=True,  # One spectrum's peaks can pass libxml2's 10 MB limit on text.
    )
    skipped = 0  # Blank lines above the XML declaration, which the parser would refuse.
    try:
        for number, chunk in enumerate(read_chunks(path)):
            if "<!ENTITY" in chunk:
                raise InputError(
                    f"{path} declares XML entities, which can expand without bound and which no "
                    "search engine or converter writes. Use the file as it was first written."
                )
            if not number:
                skipped = chunk.count("\n") - chunk.lstrip().count("\n")
            data = (chunk if number else chunk.lstrip()).encode()
            for start in range(0, len(data), _FEED):
                parser.feed(data[start : start + _FEED])
                _check_entities(parser, path, skipped)
                yield from _closed(parser)
        parser.close()
        yield from _closed(parser)
    except etree.XMLSyntaxError as error:
        cause = _POSITION.sub("", error.msg)
        raise InputError(
            f"{path} is truncated or is not well-formed XML (line {error.lineno + skipped}: "
            f"{cause}). If the file ends there, check that the program that wrote it finished, "
            "and copy it again. If not, correct that line."
        ) from error


def _check_entities(parser: Any, path: Path, skipped: int) -> None:
    """At an undefined entity lxml raises nothing, and takes what follows for a new document."""
    for entry in parser.feed_error_log:
        if entry.type_name.endswith("UNDECLARED_ENTITY"):
            raise InputError(
                f"{path}, line {entry.line + skipped}: {entry.message}. XML knows none of HTML's "
                "names for characters: write the character itself, or &amp; for a mere &."
            )


def _closed(parser: Any) -> Iterator[tuple[str, Element]]:
    for _, element in parser.read_events():
        parent = element.getparent()
        if parent is not None and parent.tag == element.tag:
            continue
        yield element.tag.rpartition("}")[2], element
        element.clear()
        while parent is not None and element.getprevious() is not None:
            del parent[0]


@contextmanager
def expecting(path: Path, kind: str) -> Iterator[None]:
    """Report a missing attribute, a dangling reference or a bad number as the file's fault."""
    try:
        yield
    except (LookupError, ValueError, TypeError, ArithmeticError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path} is not valid {kind}: {cause}. Use the file as it was first written."
        ) from error
