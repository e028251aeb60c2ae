"""What a search engine says of its own search."""

import json
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

#: By the number of a peptide's ends that the enzyme must have made.
SPECIFICITIES = ("none", "semi", "full")
PROTEIN_N_TERM = "Protein N-term"


class DeclaredModification(NamedTuple):
    """A variable one adds its mass to that of a fixed one on the same site, as in every engine."""

    mass: float
    site: str  #: As in the settings: "C", "N-term" or "N-term:Q".
    is_fixed: bool


@dataclass(frozen=True)
class DeclaredSearch:
    """The search settings that a PSM file states. Each is None when it does not, or sets no limit."""

    precursor_tolerance_ppm: float | None = None
    missed_cleavages: int | None = None
    isotope_errors: tuple[int, ...] | None = None
    enzyme: str | None = None  #: A name or a rule, as in the settings.
    specificity: str | None = None
    min_length: int | None = None
    max_length: int | None = None
    modifications: tuple[DeclaredModification, ...] | None = None
    max_variable_modifications: int | None = None

    def as_json(self) -> str:
        return json.dumps({key: value for key, value in asdict(self).items() if value is not None})

    @classmethod
    def from_json(cls, text: str) -> "DeclaredSearch":
        values = json.loads(text)
        if "modifications" in values:
            values["modifications"] = [DeclaredModification(*v) for v in values["modifications"]]
        values |= {key: tuple(one) for key, one in values.items() if isinstance(one, list)}
        return cls(**values)


def on_sites(
    mass: float, residues: str, terminus: str = "", *, is_fixed: bool
) -> list[DeclaredModification]:
    """One modification for each of `residues`. At a terminus, none or X stands for any."""
    if terminus and (not residues or "X" in residues):
        sites = [terminus]
    else:
        sites = [f"{terminus}:{letter}" if terminus else letter for letter in residues]
    return [DeclaredModification(mass, site, is_fixed) for site in sites if mass]


def specificity_of(enzymatic_ends: str | None) -> str | None:
    return dict(zip("012", SPECIFICITIES, strict=True)).get(enzymatic_ends or "")


def cleavage_rule(sites: str, unless: str, *, cuts_before: bool) -> str:
    """In X!Tandem's notation, an enzyme that cuts beside `sites`, unless its other neighbour forbids."""
    if not sites.strip("-"):
        return "[X]|[X]"
    own, other = (filter(str.isalpha, letters.upper()) for letters in (sites, unless))
    halves = ["[" + ("".join(own) or "J") + "]", "{" + "".join(other) + "}"]  # J is no residue.
    return "|".join(halves[::-1] if cuts_before else halves).replace("{}", "[X]")


def whole_number(text: str | None) -> int | None:
    """None for anything else, such as the -1 that stands for no limit."""
    return int(text) if text and text.strip().isdecimal() else None


def merged_search(searches: Iterable[DeclaredSearch]) -> DeclaredSearch:
    """Settings wide enough for every file that declares them."""
    distinct = list(dict.fromkeys(searches))
    if len(distinct) == 1:
        return distinct[0]

    def widest(name: str, choose: Callable[[list], Any]) -> Any:
        values = [getattr(one, name) for one in distinct if getattr(one, name) is not None]
        return choose(values) if values else None

    return DeclaredSearch(
        precursor_tolerance_ppm=widest("precursor_tolerance_ppm", max),
        missed_cleavages=widest("missed_cleavages", max),
        isotope_errors=widest("isotope_errors", lambda each: tuple(sorted(set().union(*each)))),
        enzyme=widest("enzyme", lambda names: names[0] if len(set(names)) == 1 else None),
        specificity=widest("specificity", lambda each: min(each, key=SPECIFICITIES.index)),
        min_length=widest("min_length", min),
        max_length=widest("max_length", max),
        modifications=widest("modifications", merged_modifications),
        max_variable_modifications=widest("max_variable_modifications", max),
    )


def merged_modifications(
    lists: list[tuple[DeclaredModification, ...]],
) -> tuple[DeclaredModification, ...]:
    """What only some searches fix is variable."""
    everywhere = set(lists[0]).intersection(*lists)
    merged = (
        one if one in everywhere else one._replace(is_fixed=False) for own in lists for one in own
    )
    return tuple(dict.fromkeys(merged))
