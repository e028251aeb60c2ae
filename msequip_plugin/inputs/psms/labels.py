"""Resolving a file's modification labels, and reporting the unknown ones together."""

import json
from collections.abc import Iterable, Mapping, Sequence

from msequip_plugin.chemistry.modifications import ModifiedPeptide, UnknownLabel
from msequip_plugin.errors import InputError, some
from msequip_plugin.inputs.psms.notation import Spelled, canonical, renamed

_MOST_BLANKS = 10  # More labels than an ordinary search has.


class UnknownLabels(InputError):
    """Its message has the remedy for our own commands. Others add theirs to `finding`."""

    def __init__(self, source: str, labels: Iterable[str], mapping: Mapping[str, str] | None):
        self.source, self.labels, self.mapping = source, sorted(set(labels)), dict(mapping or {})
        super().__init__(source, self.labels, self.mapping)

    def __str__(self) -> str:
        return (
            f"{self.finding} Put a Unimod name or a mass for each NAME in: --set "
            f"'modification_mapping={self.table}' (in Python, the argument of that name)."
        )

    @property
    def finding(self) -> str:
        named = (
            f"'{label}'"
            + (f" (mapped to '{self.mapping[label]}')" if label in self.mapping else "")
            for label in self.labels
        )
        return (
            f"{self.source}: these modification labels are not a Unimod name, a Unimod "
            f"accession, a formula or a mass: {some(named)}."
        )

    @property
    def table(self) -> str:
        """The mapping so far, and blanks for the first unknown labels, in TOML."""
        mapping = self.mapping | dict.fromkeys(self.labels[:_MOST_BLANKS], "NAME")
        pairs = (f"{json.dumps(label)} = {json.dumps(name)}" for label, name in mapping.items())
        return "{" + ", ".join(pairs) + "}"


def resolved(
    spelled: Sequence[Spelled], mapping: Mapping[str, str] | None, source: str
) -> Sequence[ModifiedPeptide]:
    """Each peptide with canonical modifications."""
    distinct = dict.fromkeys(spelled)
    try:
        peptides = {one: canonical(one, mapping) for one in distinct}
    except UnknownLabel as error:
        raise UnknownLabels(source, _unknown(distinct, mapping), mapping) from error
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    return [peptides[one] for one in spelled]


def with_full_names(
    mapping: Mapping[str, str] | None, full_names: Mapping[str, str]
) -> dict[str, str]:
    """The user's mapping, and for other short labels the full name, if that can be resolved."""
    usable = {}
    for label, name in full_names.items():
        if not _unknown([Spelled("A", ((1, name),))], mapping):
            usable[label] = renamed(name, mapping)
    return usable | dict(mapping or {})


def _unknown(peptides: Iterable[Spelled], mapping: Mapping[str, str] | None) -> set[str]:
    unknown: set[str] = set()
    for sequence, labels in peptides:
        for position, label in labels:
            try:
                if label not in unknown:
                    canonical(Spelled(sequence, ((position, label),)), mapping)
            except UnknownLabel:
                unknown.add(label)
            except InputError:  # It is reported once the labels are known.
                continue
    return unknown
