"""pepXML, from Crux, Comet, MSFragger or any other engine."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from msequip_plugin.chemistry.masses import PROTON, RESIDUE_MASSES, WATER
from msequip_plugin.chemistry.modifications import C_TERM, N_TERM
from msequip_plugin.inputs.database.decoys import protein_name
from msequip_plugin.inputs.identifiers import run_name
from msequip_plugin.inputs.psms.declared import (
    PROTEIN_N_TERM,
    DeclaredModification,
    DeclaredSearch,
    cleavage_rule,
    merged_search,
    on_sites,
    specificity_of,
    whole_number,
)
from msequip_plugin.inputs.psms.engines.base import (
    Format,
    RawHit,
    RawHits,
    from_records,
    numeric_scores,
)
from msequip_plugin.inputs.psms.engines.parameters import comet_search, search_beside, tide_search
from msequip_plugin.inputs.psms.engines.static import StaticRule, with_static
from msequip_plugin.inputs.psms.notation import Spelled
from msequip_plugin.inputs.xmlstream import Element, elements, expecting

_HYDROGEN = 1.00782503207
_COUNTS = ("num_matched_ions", "tot_num_ions", "num_matched_peptides")
# Crux 3 prints residue masses to two decimals.
_ROUNDING = 0.011


def read(path: Path) -> RawHits:
    """Read every search_hit."""
    hits: list[RawHit] = []
    scores: list[dict[str, str]] = []
    declared: list[StaticRule] = []
    static: list[StaticRule] = []
    searches: list[DeclaredSearch] = []
    engine = "pepXML"
    with expecting(path, "pepXML"):
        for tag, element in elements(path, "search_summary", "spectrum_query"):
            if tag == "search_summary":
                engine = element.get("search_engine") or engine
                searches.append(_search(element))
                rules = list(_rules(element))
                declared = [rule for rule, _ in rules]
                static = [rule for rule, is_static in rules if is_static]
                continue
            for match in element.iter("{*}search_hit"):
                hits.append(_hit(element, match, declared, static, engine))
                named = {s.attrib["name"]: s.get("value") for s in match.iter("{*}search_score")}
                scores.append(named | {name: match.get(name) for name in _COUNTS})
    search = merged_search(searches)
    # Tide's summary repeats the parameters of tide-search, which need not have built the index.
    if engine == "Crux" and (beside := search_beside(path, is_comet=False)).enzyme:
        search = replace(
            beside,
            precursor_tolerance_ppm=search.precursor_tolerance_ppm,
            isotope_errors=search.isotope_errors,
        )
    return RawHits(engine, from_records(hits), numeric_scores(scores), search)


def _hit(
    query: Element,
    match: Element,
    declared: list[StaticRule],
    static: list[StaticRule],
    engine: str,
) -> RawHit:
    name, charge = query.attrib["spectrum"], int(query.attrib["assumed_charge"])
    dta = re.fullmatch(r"(.+)\.\d+\.\d+\.\d+", name)
    base = query.getparent().get("base_name", "NA")
    scan = int(query.get("start_scan", -1))
    # The hits of one scan at two charges have two names, but are one spectrum.
    identifier = query.get("spectrumNativeID") or (str(scan) if scan > 0 else name)
    mass = float(match.get("calc_neutral_pep_mass", "nan"))
    proteins = [match, *match.iterchildren("{*}alternative_protein")]
    of_summary, of_spectrum = "" if base == "NA" else base, dta[1] if dta else ""
    # Crux names the run summary after its first file only. Comet names the spectra after its output,
    # which -N can make unlike the run.
    is_renamed = (
        engine == "Comet" and of_summary and not run_name(of_summary).startswith(of_spectrum)
    )
    run = of_summary if is_renamed else of_spectrum or of_summary
    return RawHit(
        run=run_name(run),
        spectrum_id=identifier,
        peptide=with_static(_peptide(match, declared), static, mass),
        charge=charge,
        proteins=tuple(dict.fromkeys(protein_name(one.get("protein", "")) for one in proteins)),
        precursor_mz=float(query.get("precursor_neutral_mass", "nan")) / max(charge, 1) + PROTON,
        engine_mass=mass,
        retention_time=float(query.get("retention_time_sec", "nan")),
        scan=scan,
        is_mutant=match.find("{*}modification_info/{*}aminoacid_substitution") is not None,
    )


def _peptide(match: Element, declared: list[StaticRule]) -> Spelled:
    sequence = match.attrib["peptide"]
    labels: list[tuple[int, str]] = []
    # Crux 3 writes variable and static modifications in two elements.
    for info in match.iterchildren("{*}modification_info"):
        for name, position, bare in (
            ("mod_nterm_mass", 0, _HYDROGEN),
            ("mod_cterm_mass", len(sequence) + 1, WATER - _HYDROGEN),
        ):
            if float(info.get(name, 0)):
                labels += _parts(sequence, position, float(info.get(name)) - bare, declared)
        for site in info.iterchildren("{*}mod_aminoacid_mass"):
            position = int(site.attrib["position"])
            if not 1 <= position <= len(sequence):
                raise ValueError(f"a modification lies outside {sequence}")
            shift = float(site.attrib["mass"]) - RESIDUE_MASSES.get(sequence[position - 1], np.nan)
            labels += _parts(sequence, position, shift, declared)
    return Spelled(sequence, tuple(labels))


def _parts(
    sequence: str, position: int, shift: float, declared: list[StaticRule]
) -> list[tuple[int, str]]:
    """A site's mass is rounded and sums its modifications: split it into the declared ones."""
    if not abs(shift) > _ROUNDING:
        return []
    options = [
        (at, rule.mass)
        for rule in declared
        for at in rule.positions(sequence)
        if position in (at, min(max(at, 1), len(sequence)))
    ]
    for size in (1, 2, 3):
        sums = [
            (abs(sum(m for _, m in some) - shift), some) for some in combinations(options, size)
        ]
        if sums and min(sums)[0] <= _ROUNDING:
            return [(at, f"{mass:.4f}") for at, mass in min(sums)[1]]
    return [(position, f"{shift:.4f}")]


def _rules(summary: Element) -> Iterator[tuple[StaticRule, bool]]:
    """Each declared modification, and whether every peptide with its site has it."""
    for change in summary.iterchildren("{*}aminoacid_modification", "{*}terminal_modification"):
        residue = change.get("aminoacid", "")
        mass = float(change.attrib["massdiff"])
        # Crux 3 rounds the difference more than the total.
        precise = float(change.get("mass", "nan")) - RESIDUE_MASSES.get(residue, np.nan)
        if mass == round(mass, 2) and abs(precise - mass) < _ROUNDING:
            mass = round(precise, 4)
        terminus = (change.get("terminus") or change.get("peptide_terminus", "")).lower()
        everywhere = change.get("variable") == "N" and change.get("protein_terminus", "N") == "N"
        yield StaticRule(mass, residue, terminus if terminus in ("n", "c") else ""), everywhere


def _search(summary: Element) -> DeclaredSearch:
    named = {p.get("name", ""): p.get("value", "") for p in summary.iterchildren("{*}parameter")}
    if summary.get("search_engine") == "Crux":
        return tide_search(named)
    constraint = summary.find("{*}enzymatic_search_constraint")
    limits = {} if constraint is None else constraint.attrib
    stated = DeclaredSearch(
        missed_cleavages=whole_number(limits.get("max_num_internal_cleavages")),
        enzyme=_enzyme(summary.getparent().find("{*}sample_enzyme"), limits.get("enzyme", "")),
        specificity=specificity_of(limits.get("min_number_termini")),
        # MSFragger's names.
        min_length=whole_number(named.get("digest_min_length")),
        max_length=whole_number(named.get("digest_max_length")),
        modifications=tuple(_modifications(summary)) or None,
        max_variable_modifications=whole_number(named.get("max_variable_mods_per_peptide")),
    )
    if summary.get("search_engine") != "Comet":
        return stated
    own = {name: value for name, value in vars(comet_search(named)).items() if value is not None}
    # An enzyme's number may stand for a row of the user's own table; only its name is written.
    if stated.enzyme and named.get("search_enzyme2_number", "0") == "0":
        own.pop("enzyme", None)
    return replace(stated, **own)


def _enzyme(sample: Element, searched: str) -> str | None:
    """The sample's enzyme has a rule, but Comet can have searched with another."""
    searched = "" if searched == "default" else searched
    if sample is None or searched.lower() not in ("", sample.get("name", "").lower()):
        return searched or None
    rules = [
        cleavage_rule(
            one.get("cut", ""), one.get("no_cut", ""), cuts_before=one.get("sense") == "N"
        )
        for one in sample.iterchildren("{*}specificity")
    ]
    return ",".join(rules) or sample.get("name")


def _modifications(summary: Element) -> Iterator[DeclaredModification]:
    for change in summary.iterchildren("{*}aminoacid_modification", "{*}terminal_modification"):
        end = (change.get("terminus") or change.get("peptide_terminus", "")).lower()
        terminus = {"n": N_TERM, "c": C_TERM}.get(end, "")
        if change.get("protein_terminus") == "Y":
            if terminus != N_TERM:
                continue
            terminus = PROTEIN_N_TERM
        mass, is_fixed = float(change.attrib["massdiff"]), change.get("variable") == "N"
        yield from on_sites(mass, change.get("aminoacid", ""), terminus, is_fixed=is_fixed)


FORMAT = Format("pepxml", lambda head: "<msms_pipeline_analysis" in head, read)
