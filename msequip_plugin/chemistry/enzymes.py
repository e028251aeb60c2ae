"""Where enzymes cut, and what the search engines call them."""

import difflib
import re
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from msequip_plugin.chemistry.masses import RESIDUES
from msequip_plugin.errors import SettingsError
from msequip_plugin.runtime.kernels import kernel


@dataclass(frozen=True)
class Enzyme:
    """Cuts between a residue in `after` and one not in `not_before`, and ahead of one in `before`.

    Any other rule is a `pattern`, which cuts where a match ends. `after` or `before` then only
    says which residues it recognises.
    """

    name: str
    after: str = ""
    not_before: str = ""
    before: str = ""
    pattern: str = ""

    @property
    def cuts_before(self) -> bool:
        """Whether the residue that it recognises starts a peptide, not ends one."""
        return bool(self.before)

    def cuts(self, residues: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """For ASCII sequences laid end to end: is there a cut or an end ahead of each position?"""
        cuts = np.zeros(len(residues) + 1, bool)
        if self.pattern:
            rule, text = re.compile(self.pattern.encode()), residues.tobytes()
            for start, stop in zip(offsets.tolist(), offsets[1:].tolist(), strict=False):
                cuts[[start + found.end() for found in rule.finditer(text[start:stop])]] = True
        else:
            pairs = np.zeros((256, 256), bool)
            pairs[list(self.after.encode())] = True
            pairs[:, list(self.not_before.encode())] = False
            pairs[:, list(self.before.encode())] = True
            _mark(residues, pairs, cuts)
        cuts[offsets] = True
        return cuts


#: These are tried when the enzyme is inferred. A name that ends in /p also cuts before proline.
COMMON_ENZYMES = (
    Enzyme("trypsin", "KR", "P"),
    Enzyme("trypsin/p", "KR"),
    Enzyme("chymotrypsin", "FWYL", "P"),
    Enzyme("chymotrypsin/p", "FWYL"),
    Enzyme("chymotrypsin-fwy", "FWY", "P"),
    Enzyme("chymotrypsin-fwylm", "FWYLM", "P"),
    Enzyme("trypchymo", "FWYLKR", "P"),
    Enzyme("lys-c", "K", "P"),
    Enzyme("lys-c/p", "K"),
    Enzyme("lys-n", before="K"),
    Enzyme("arg-c", "R", "P"),
    Enzyme("asp-n", before="D"),
    Enzyme("glu-c", "E", "P"),
    Enzyme("glu-c-de", "DE", "P"),
    Enzyme("pepsina", "FL"),
    Enzyme("leukocyte elastase", "ALIV", "P"),
    Enzyme("arg-c/p", "R"),
    Enzyme("glu-c/p", "E"),
    Enzyme("glu-c-de/p", "DE"),
    Enzyme("pepsin-a", "FL", "P"),
    Enzyme("lysarginase", before="KR"),
    Enzyme("asp-n ambic", before="DE"),
    Enzyme("cnbr", "M"),
    Enzyme("iodosobenzoate", "W"),
    Enzyme("proline-endopeptidase", "P"),
    Enzyme("elastase-trypsin-chymotrypsin", "ALIVKRWFY", "P"),
)
#: Favours no bond. A search with it is non-specific.
NO_ENZYME = Enzyme("no-enzyme")
#: For a FASTA of ready-cut peptides.
NO_CLEAVAGE = Enzyme("no-cleavage")

_NAMED = {
    enzyme.name: enzyme
    for enzyme in (
        *COMMON_ENZYMES,
        NO_ENZYME,
        NO_CLEAVAGE,
        Enzyme("elastase", "ALIV", "P"),
        Enzyme("pepsin", "FL"),
    )
}
# What a name can mean, by its letters alone, from Crux's Params.cpp, the table of `comet -p` and
# MS-GF+'s Enzyme.java. MS-GF+ has no proline rule, and Crux's and Comet's Glu-C also cuts after D.
_MEANINGS = {
    "trypsin": ("trypsin", "trypsin/p"),
    "chymotrypsin": ("chymotrypsin", "chymotrypsin/p"),
    "lysc": ("lys-c", "lys-c/p"),
    "argc": ("arg-c", "arg-c/p"),
    "gluc": ("glu-c", "glu-c-de", "glu-c/p", "glu-c-de/p"),
    "pepsin": ("pepsin", "pepsin-a"),
    "pepsina": ("pepsina", "pepsin-a"),
    "tryp": ("trypsin/p",),
    "stricttrypsin": ("trypsin/p",),
    "clostripain": ("arg-c/p",),
    "staphprotease": ("glu-c/p",),
    "cyanogenbromide": ("cnbr",),
    **dict.fromkeys(("nocut", "nocleavage"), ("no-cleavage",)),
    **dict.fromkeys(("nonspecific", "unspecific", "unspecificcleavage"), ("no-enzyme",)),
    **dict.fromkeys(("cuteverywhere", "alp", "alphalp"), ("no-enzyme",)),
}
_SIDE = r"(?:\[[A-Z]*\]|\{[A-Z]*\})"
_NOTATION = re.compile(rf"{_SIDE}\|{_SIDE}(?:,{_SIDE}\|{_SIDE})*")
_Bonds = frozenset[tuple[str, str]]


def find_enzyme(name: str) -> Enzyme:
    """What `name` means unless the hits say otherwise."""
    return meanings(name)[0]


@cache
def meanings(name: str) -> tuple[Enzyme, ...]:
    """Each enzyme that a name, a rule such as [KR]|{P} or a regular expression can stand for."""
    rule = "".join(name.upper().split())
    if _NOTATION.fullmatch(rule):
        # [KR]|[D] is a regular expression too, which cuts after any of the three.
        is_expression = re.fullmatch(r"\[[A-WYZ]+\]\|\[[A-WYZ]+\]", name)
        return (*([_from_pattern(name, name)] if is_expression else []), _from_notation(rule))
    if set(name) & set("[("):
        return (_from_pattern(name, name),)
    found = _by_name(name.strip().lower())
    if not found:
        known = sorted({*_NAMED, *_MEANINGS, *_library()})
        near = difflib.get_close_matches(name.lower(), known, 3) or ["trypsin", "chymotrypsin"]
        raise SettingsError(
            f"enzyme = '{name}' is not known. Try one of: {', '.join(near)}; or a rule such as "
            "[KR]|{P}."
        )
    return found


def _by_name(name: str) -> tuple[Enzyme, ...]:
    letters = _letters(name)
    alike = _MEANINGS.get(letters) or [one for one in _NAMED if _letters(one) == letters]
    found = [_NAMED[one] for one in alike]
    if name in _NAMED:
        found.insert(0, _NAMED[name])
    elif name in _library():
        found.insert(0, _from_pattern(*_library()[name]))
    return tuple(dict.fromkeys(found))


def _letters(name: str) -> str:
    return re.sub(r"[-_ ]", "", name)


def _library() -> dict[str, tuple[str, str]]:
    """The names and patterns of PSI-MS and ExPASy. Importing them takes a while."""
    from pyteomics.parser import expasy_rules, psims_rules

    return {name.lower(): (name, rule) for name, rule in (psims_rules | expasy_rules).items()}


def _from_pattern(name: str, pattern: str) -> Enzyme:
    try:
        re.compile(pattern.encode())
    except re.error as error:
        raise SettingsError(
            f"enzyme = '{name}' is neither a rule such as [KR]|{{P}} nor a regular expression: "
            f"{error}."
        ) from None
    enzyme = Enzyme(name, pattern=pattern)
    left, right = _sides(_bonds(enzyme))
    is_choosier_ahead = 2 * len(right) <= len(left)
    return replace(enzyme, before=right) if is_choosier_ahead else replace(enzyme, after=left)


def _from_notation(rule: str) -> Enzyme:
    """Crux's and X!Tandem's: the residues on each side of the cut, [required] or {forbidden}."""
    parts = [tuple(map(_residues, part.split("|"))) for part in rule.split(",")]
    bonds = frozenset(bond for left, right in parts for bond in product(left, right))
    if len(bonds) == len(RESIDUES) ** 2:
        return NO_ENZYME
    if not bonds:
        return NO_CLEAVAGE
    left, right = _sides(bonds)
    forbidden = "".join(letter for letter in RESIDUES if letter not in right)
    plain = (
        Enzyme(rule, before=right) if 2 * len(right) <= len(left) else Enzyme(rule, left, forbidden)
    )
    for enzyme in (*COMMON_ENZYMES, plain):
        if _bonds(enzyme) == bonds:
            return enzyme
    return _from_pattern(rule, "|".join(f"(?<=[{a}])(?=[{b}])" for a, b in parts if a and b))


def _residues(side: str) -> str:
    listed = RESIDUES if "X" in side or side == "[]" else side[1:-1]
    return "".join(letter for letter in RESIDUES if (letter in listed) == side.startswith("["))


def _bonds(enzyme: Enzyme) -> _Bonds:
    """The pairs of residues that it cuts between, in a sequence that has them all."""
    text = "".join(map("".join, product(RESIDUES, repeat=2)))
    cuts = enzyme.cuts(np.frombuffer(text.encode(), np.uint8).copy(), np.array([0, len(text)]))
    return frozenset((text[at - 1], text[at]) for at in np.flatnonzero(cuts)[1:-1])


def _sides(bonds: _Bonds) -> tuple[str, str]:
    """The residues that can stand before a cut, and after one."""
    left, right = ({bond[side] for bond in bonds} for side in (0, 1))
    return "".join(sorted(left)), "".join(sorted(right))


@kernel
def _mark(residues: np.ndarray, pairs: np.ndarray, cuts: np.ndarray) -> None:
    for position in range(1, len(residues)):
        cuts[position] = pairs[residues[position - 1], residues[position]]
