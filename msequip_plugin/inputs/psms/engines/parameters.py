"""The parameters of Crux's Tide and of Comet, from their own files or from pepXML."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from msequip_plugin.chemistry.modifications import C_TERM, N_TERM, resolve
from msequip_plugin.errors import InputError
from msequip_plugin.inputs.psms.declared import (
    PROTEIN_N_TERM,
    DeclaredModification,
    DeclaredSearch,
    cleavage_rule,
    on_sites,
    specificity_of,
    whole_number,
)
from msequip_plugin.inputs.text import read_text
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

_DIGESTIONS = {"full-digest": "full", "partial-digest": "semi", "non-specific-digest": "none"}
_TIDE_PLACES = {
    "mods-spec": "",
    "nterm-peptide-mods-spec": N_TERM,
    "cterm-peptide-mods-spec": C_TERM,
    "nterm-protein-mods-spec": PROTEIN_N_TERM,
}
# With a count in front it is variable: C+57.02146, 2M+15.9949, 1STY[Unimod:21].
_TIDE_MODIFICATION = re.compile(r"(\d*)([A-Z]+)(?:([+-][\d.]+)|\[(.+)\])")
# What tide-search takes from its index, whatever its own parameters say.
_OF_THE_INDEX = (
    *("enzyme", "custom-enzyme", "digestion", "missed-cleavages"),
    *("min-length", "max-length", "max-mods", *_TIDE_PLACES),
)

# The table that `comet -p` writes, by number. A parameter file can bring its own.
_COMET_ENZYMES = (
    *("[X]|[X]", "[KR]|{P}", "[KR]|[X]", "[K]|{P}", "[X]|[K]", "[R]|{P}"),
    *("[X]|[D]", "[M]|[X]", "[DE]|{P}", "[FL]|{P}", "[FWYL]|{P}"),
)
_COMET_ENZYME_ROW = re.compile(r"^\s*(\d+)\.\s+\S+\s+([01])\.?\s+(\S+)\s+(\S+)", re.MULTILINE)
_COMET_STATIC_TERMINI = {
    "Nterm_peptide": N_TERM,
    "Cterm_peptide": C_TERM,
    "Nterm_protein": PROTEIN_N_TERM,
}
# By a variable modification's sixth field. The protein's C-terminus is no site of ours.
_COMET_TERMINI = {"0": PROTEIN_N_TERM, "2": N_TERM, "3": C_TERM}
_COMET_PPM = "2"
# Higher values of isotope_error mean different things in different versions.
_COMET_ISOTOPES = {"0": (0,), "1": (0, 1), "2": (0, 1, 2), "3": (0, 1, 2, 3)}


def search_beside(results: Path, *, is_comet: bool) -> DeclaredSearch:
    """What the parameter files in the folder of `results` declare. A damaged one is passed over."""
    names = ("comet",) if is_comet else ("tide-search", "tide-index")
    files = {name: path for name in names if (path := _parameter_file(results, name))}
    if not files:
        return DeclaredSearch()
    listed = " and ".join(map(str, files.values()))
    try:
        read = {name: _read(path) for name, path in files.items()}
        search = comet_search(read["comet"]) if is_comet else tide_search(_with_index(read))
    except (InputError, ValueError) as error:
        logger.warning(
            "The parameters in %s cannot be read (%s), so the search is inferred from the hits.",
            listed,
            str(error).rstrip("."),
        )
        return DeclaredSearch()
    logger.info("%s: the search's parameters are read from %s.", results, listed)
    return search


def _parameter_file(results: Path, command: str) -> Path | None:
    """Crux starts every file of a command with the same root: a.tide-search.params.txt."""
    form = re.compile(rf"(.*){command}\.params(?:\.txt)?(?:\.gz)?")
    try:
        paths = sorted(results.parent.glob("[!.]*.[pP][aA][rR][aA][mM][sS]*"))
    except OSError:
        return None
    by_root = {found[1]: path for path in paths if (found := form.fullmatch(path.name.lower()))}
    named = re.match(r"(.*?)(?:tide-search|comet)\.", results.name.lower())
    if named and named[1] in by_root:
        return by_root[named[1]]
    # One index serves many searches, and results can have been renamed.
    may_be_any = command == "tide-index" or not named
    return next(iter(by_root.values())) if may_be_any and len(by_root) == 1 else None


def _read(path: Path) -> dict[str, str]:
    """Each `name = value`, and each row of Comet's table as `enzyme N`."""
    text = re.sub(r"#.*", "", read_text(path))
    pairs = (line.partition("=") for line in text.splitlines() if "=" in line)
    values = {name.strip(): value.strip() for name, _, value in pairs}
    if not values:
        raise ValueError("no line has the form name=value")
    for number, sense, sites, unless in _COMET_ENZYME_ROW.findall(text):
        values[f"enzyme {number}"] = cleavage_rule(sites, unless, cuts_before=sense == "0")
    return values


def _with_index(read: Mapping[str, dict[str, str]]) -> dict[str, str]:
    index = read.get("tide-index", {})
    return read.get("tide-search", {}) | {key: index[key] for key in _OF_THE_INDEX if key in index}


def tide_search(values: Mapping[str, str]) -> DeclaredSearch:
    in_ppm = values.get("precursor-window-type") == "ppm" and "precursor-window" in values
    isotopes = None
    if "isotope-error" in values:
        steps = map(int, re.findall(r"-?\d+", values["isotope-error"]))
        isotopes = tuple(sorted({0, *steps}))
    enzyme = values.get("custom-enzyme") or values.get("enzyme") or None
    return DeclaredSearch(
        precursor_tolerance_ppm=abs(float(values["precursor-window"])) if in_ppm else None,
        missed_cleavages=whole_number(values.get("missed-cleavages")),
        isotope_errors=isotopes,
        enzyme="glu-c-de" if enzyme == "glu-c" else enzyme,
        specificity=_DIGESTIONS.get(values.get("digestion", "")),
        min_length=whole_number(values.get("min-length")),
        max_length=whole_number(values.get("max-length")),
        modifications=tuple(_tide_modifications(values)) if "mods-spec" in values else None,
        max_variable_modifications=whole_number(values.get("max-mods")),
    )


def _tide_modifications(values: Mapping[str, str]) -> Iterator[DeclaredModification]:
    fixes_cysteine = False
    for name, place in _TIDE_PLACES.items():
        for item in filter(None, values.get(name, "").replace(" ", "").split(",")):
            found = _TIDE_MODIFICATION.fullmatch(item)
            if not found:
                raise ValueError(f"'{item}' in {name} is not a modification")
            count, residues, number, label = found.groups()
            mass = float(number) if number else resolve(label).mass
            fixes_cysteine |= not count and not place and "C" in residues
            yield from on_sites(mass, residues, place, is_fixed=not count)
    if not fixes_cysteine:  # Tide adds this unless it is told C+0.
        yield from on_sites(resolve("Carbamidomethyl").mass, "C", is_fixed=True)


def comet_search(values: Mapping[str, str]) -> DeclaredSearch:
    sides = [values.get(f"peptide_mass_tolerance{side}", "") for side in ("_lower", "_upper")]
    sides = sides if any(sides) else [values.get("peptide_mass_tolerance", "")]
    widths = [abs(float(side)) for side in sides if side]
    in_ppm = values.get("peptide_mass_units") == _COMET_PPM
    shortest, longest = [*values.get("peptide_length_range", "").split(), None, None][:2]
    ends = values.get("num_enzyme_termini")
    has_modifications = any(name.startswith(("add_", "variable_mod")) for name in values)
    return DeclaredSearch(
        precursor_tolerance_ppm=max(widths, default=None) if in_ppm else None,
        missed_cleavages=whole_number(values.get("allowed_missed_cleavage")),
        isotope_errors=_COMET_ISOTOPES.get(values.get("isotope_error", "")),
        enzyme=_comet_enzyme(values),
        specificity="semi" if ends in ("8", "9") else specificity_of(ends),  # One given end.
        min_length=whole_number(shortest),
        max_length=whole_number(longest),
        modifications=tuple(_comet_modifications(values)) if has_modifications else None,
        max_variable_modifications=whole_number(values.get("max_variable_mods_in_peptide")),
    )


def _comet_enzyme(values: Mapping[str, str]) -> str | None:
    table = {f"enzyme {n}": rule for n, rule in enumerate(_COMET_ENZYMES)} | dict(values)
    first, second = values.get("search_enzyme_number"), values.get("search_enzyme2_number", "0")
    numbers = [first] if second == "0" else [first, second]
    rules = [table.get(f"enzyme {number}", "") for number in numbers]
    return ",".join(rules) if all(rules) else None


def _comet_modifications(values: Mapping[str, str]) -> Iterator[DeclaredModification]:
    for name, value in values.items():
        if re.match(r"add_[A-Z]_", name):
            yield from on_sites(float(value), name[4], is_fixed=True)
        elif terminus := _COMET_STATIC_TERMINI.get(name.removeprefix("add_")):
            yield from on_sites(float(value), "", terminus, is_fixed=True)
        elif re.fullmatch(r"variable_mod\d+", name):
            yield from _comet_variable(*value.split())


def _comet_variable(mass: str = "0", sites: str = "", *fields: str) -> list[DeclaredModification]:
    """`sites` holds residues, and n and c for the termini. At distance 0 they end something."""
    distance, which = fields[2:4] if len(fields) >= 4 else ("-1", "")
    terminus = _COMET_TERMINI.get(which) if distance == "0" else ""
    if terminus is None or sites == "null":
        return []
    residues = re.sub("[^A-Z]", "", sites)
    found = on_sites(float(mass), residues, terminus, is_fixed=False) if residues else []
    for letter, end in (("n", N_TERM), ("c", C_TERM)):
        if letter in sites:
            found += on_sites(float(mass), "", terminus or end, is_fixed=False)
    return found
