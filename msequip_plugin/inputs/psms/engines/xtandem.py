"""X!Tandem's BIOML output."""

import html
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from msequip_plugin.chemistry.masses import PROTON, RESIDUE_MASSES
from msequip_plugin.chemistry.modifications import C_TERM, N_TERM, resolve
from msequip_plugin.errors import InputError
from msequip_plugin.inputs.database.decoys import protein_name
from msequip_plugin.inputs.identifiers import NEXT_CHARGE, plain_title, run_name
from msequip_plugin.inputs.psms.declared import (
    PROTEIN_N_TERM,
    DeclaredModification,
    DeclaredSearch,
    merged_modifications,
    on_sites,
    whole_number,
)
from msequip_plugin.inputs.psms.engines.base import (
    Format,
    RawHit,
    RawHits,
    from_records,
    numeric_scores,
)
from msequip_plugin.inputs.psms.notation import Spelled
from msequip_plugin.inputs.text import read_head
from msequip_plugin.inputs.xmlstream import Element, elements, expecting

_SCORES = ("expect", "hyperscore", "nextscore", "y_score", "y_ions", "b_score", "b_ions")
_PARENT_ERROR = "spectrum, parent monoisotopic mass "
# 57.02@C; [ and ] are the termini, and a count can precede the site.
_MODIFICATION = re.compile(r"([+-]?\d*\.?\d+)[^@,]*@\s*\d*([A-Z\[\]])")
_TERMINI = {"[": N_TERM, "]": C_TERM}
_FIXED_SET = re.compile(r"residue, modification mass(?: \d+)?")
_ALKYLATED = 57  # Da, rounded down: the fixed mass with which C closes a ring as Q does.


def read(path: Path) -> RawHits:
    """Read one hit for each distinct peptide of each spectrum: X!Tandem lists all that tie."""
    label = re.search(r"label=\"models from '(.*?)'\"", read_head(path))
    hits: list[RawHit] = []
    scores: list[dict[str, str]] = []
    settings: dict[str, str] = {}
    shifts: dict[str, str] = {}
    matches = 0
    with expecting(path, "X!Tandem output"):
        for _, group in elements(path, "group"):
            if group.get("type") == "model":
                matches += 1
                for hit, named in _hits(group):
                    hits.append(hit)
                    scores.append(named)
            elif group.get("label") == "input parameters":
                settings = {note.get("label", ""): (note.text or "").strip() for note in group}
            elif group.get("label") == "residue mass parameters":
                shifts = _residue_shifts(group)
    if not hits and (matches or settings.get("output, proteins") == "no"):
        raise InputError(
            f"{path} gives no peptide for {f'its {matches:,} matches' if matches else 'any match'}. "
            'X!Tandem writes peptides only with their proteins: search again with "output, '
            'proteins" set to yes.'
        )
    if not hits and not label:
        raise InputError(
            f"{path} holds no X!Tandem results: it may be the search's input file. Give the file "
            "that its 'output, path' names."
        )
    rows = from_records(hits)
    rows["run"] = run_name(html.unescape(label[1]) if label else settings.get("spectrum, path", ""))
    if shifts:
        rows["peptide"] = pd.Series([_shifted(hit.peptide, shifts) for hit in hits], dtype=object)
    return RawHits("X!Tandem", rows, numeric_scores(scores), _search(settings), marks_termini=False)


def _hits(group: Element) -> Iterator[tuple[RawHit, dict[str, str]]]:
    found: dict[Spelled, tuple[Element, dict[str, None]]] = {}
    unchanged = set()  # One protein's mutant can be another's own sequence.
    for protein in group.iterchildren("protein"):
        # The label is cut short; the note is whole.
        name = protein_name(protein.findtext("note") or protein.get("label", ""))
        for domain in protein.iter("domain"):
            found.setdefault(_peptide(domain), (domain, {}))[1][name] = None
            if domain.find("aa[@pm]") is None:
                unchanged.add(domain.attrib["seq"])
    title = plain_title(group.findtext("group[@type='support']/note") or "")
    charge, number = int(group.attrib["z"]), str(int(group.attrib["id"]) % NEXT_CHARGE)
    seconds = re.fullmatch(r"(?:PT)?(\d+(?:\.\d*)?)S?", group.get("rt", ""))
    for peptide, (domain, proteins) in found.items():
        hit = RawHit(
            run="",
            spectrum_id=title or number,
            peptide=peptide,
            charge=charge,
            proteins=tuple(proteins),
            precursor_mz=(float(group.attrib["mh"]) - PROTON) / charge + PROTON,
            engine_mass=float(domain.attrib["mh"]) - PROTON,
            retention_time=float(seconds[1]) if seconds else np.nan,
            native_id=number if title else "",
            is_mutant=peptide.sequence not in unchanged,
        )
        yield hit, {name: domain.get(name) for name in _SCORES}


def _peptide(domain: Element) -> Spelled:
    sequence = domain.attrib["seq"]
    if not len(domain):
        return Spelled(sequence)
    letters, labels = list(sequence), []
    for change in domain.iterchildren("aa"):
        position = int(change.attrib["at"]) - int(domain.attrib["start"]) + 1
        if not 1 <= position <= len(letters):
            raise ValueError(f"a modification lies outside {sequence}")
        mass = float(change.attrib["modified"])
        if mutant := change.get("pm"):
            # A point mutation is written as the old residue with the difference in mass.
            mass -= RESIDUE_MASSES[mutant] - RESIDUE_MASSES[change.attrib["type"]]
            letters[position - 1] = mutant
        if abs(mass) > 0.005:
            labels.append((position, f"{mass:.5f}"))
    return Spelled("".join(letters), tuple(sorted(labels)))


def _residue_shifts(group: Element) -> dict[str, str]:
    """A residue-mass file, as used for 15N labelling, amounts to static modifications."""
    shifts = {
        letter: float(residue.attrib["mass"]) - RESIDUE_MASSES[letter]
        for residue in group.iterchildren("aa")
        if (letter := residue.get("type")) in RESIDUE_MASSES
    }
    return {letter: f"{shift:.5f}" for letter, shift in shifts.items() if abs(shift) > 0.001}


def _shifted(peptide: Spelled, shifts: dict[str, str]) -> Spelled:
    added = [(at, shifts[one]) for at, one in enumerate(peptide.sequence, 1) if one in shifts]
    return Spelled(peptide.sequence, (*peptide.labels, *added))


def _search(settings: dict[str, str]) -> DeclaredSearch:
    sides = [settings.get(f"{_PARENT_ERROR}error {side}", "") for side in ("minus", "plus")]
    widths = [abs(float(side)) for side in sides if re.fullmatch(r"-?\d+(\.\d*)?", side)]
    in_ppm = settings.get(f"{_PARENT_ERROR}error units") == "ppm"
    isotopes = {"yes": (0, 1, 2), "no": (0,)}.get(settings.get(f"{_PARENT_ERROR}isotope error", ""))
    enzyme = settings.get("protein, cleavage site") or None
    is_semi = settings.get("protein, cleavage semi") == "yes"
    has_modifications = any(label.startswith("residue, ") for label in settings)
    return DeclaredSearch(
        precursor_tolerance_ppm=max(widths) if widths and in_ppm else None,
        missed_cleavages=whole_number(settings.get("scoring, maximum missed cleavage sites")),
        isotope_errors=isotopes,
        enzyme=enzyme,
        specificity="semi" if is_semi else enzyme and "full",
        modifications=_modifications(settings) if has_modifications else None,
    )


def _modifications(settings: dict[str, str]) -> tuple[DeclaredModification, ...]:
    """Those of the first pass, which tries each set of fixed ones in turn.

    Refinement tries its own on a few proteins only.
    """
    variable = _listed(settings.get("residue, potential modification mass", ""), is_fixed=False)
    texts = [text for label, text in settings.items() if _FIXED_SET.fullmatch(label) and text]
    sets = [_listed(text, is_fixed=True) for text in texts or [""]]
    return merged_modifications([(*fixed, *variable, *_quick(settings, fixed)) for fixed in sets])


def _listed(text: str, is_fixed: bool) -> list[DeclaredModification]:
    return [
        one
        for mass, site in _MODIFICATION.findall(text)
        for one in on_sites(
            float(mass), site.strip("[]"), _TERMINI.get(site, ""), is_fixed=is_fixed
        )
    ]


def _quick(
    settings: dict[str, str], fixed: list[DeclaredModification]
) -> list[DeclaredModification]:
    """What X!Tandem tries on the N-terminus unless it is told not to (mprocess.cpp)."""
    added = []
    if settings.get("protein, quick acetyl") != "no":
        added.append(("Acetyl", PROTEIN_N_TERM))
    if settings.get("protein, quick pyrolidone") != "no":
        added += [("Gln->pyro-Glu", "N-term:Q"), ("Glu->pyro-Glu", "N-term:E")]
        if any(one.site == "C" and int(one.mass) == _ALKYLATED for one in fixed):
            added.append(("Ammonia-loss", "N-term:C"))
    return [DeclaredModification(resolve(name).mass, site, False) for name, site in added]


FORMAT = Format("xtandem", lambda head: "<bioml" in head, read)
