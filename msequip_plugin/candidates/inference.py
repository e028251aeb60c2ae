"""The search space that the engine used, read off its hits wherever the settings are silent."""

import json
import logging
from collections import Counter

import numpy as np

from msequip_plugin import ragged
from msequip_plugin.candidates.enzymes import COMMON_ENZYMES, Enzyme, find_enzyme
from msequip_plugin.candidates.lookup import locate
from msequip_plugin.candidates.space import (
    PROTEIN_N_TERM,
    SIDE_CHAIN,
    SPECIFICITIES,
    Rule,
    SearchSpace,
    precursor_error,
)
from msequip_plugin.chemistry import RESIDUES
from msequip_plugin.errors import InputError, SettingsError
from msequip_plugin.inputs.fasta import Proteins
from msequip_plugin.inputs.hits import Hits
from msequip_plugin.modifications import C_TERM, N_TERM, ModifiedPeptide, parse_proforma, resolve
from msequip_plugin.settings import Settings

logger = logging.getLogger(__name__)

_SAMPLE = 4000
_CONTEXT = 4  # Residues of the protein kept on each side of a peptide.
_TOLERANCES = (3.0, 5.0, 7.0, 10.0, 15.0, 20.0, 25.0, 30.0, 40.0, 50.0, 75.0, 100.0)
_MAX_INFERRED_VARIABLE = 8
_RARE = 0.002  # What fewer hits show is left to the engine's own hits, which are candidates too.


def infer_space(
    hits: Hits, precursor_mass: np.ndarray, proteins: Proteins, settings: Settings
) -> SearchSpace:
    """`precursor_mass` is that of each hit's spectrum. Fails if the FASTA is not the engine's."""
    table = hits.table.assign(observed=precursor_mass)
    table = table[~table["is_decoy"]]
    if table.empty:
        raise InputError(f"{hits.source} holds only decoys. Give the target PSMs as well.")
    # Even a random hit obeys the engine's rules, so all of them are evidence.
    table = table.iloc[:: 1 + len(table) // (3 * _SAMPLE)]
    forms = [parse_proforma(text) for text in table["peptidoform"].unique()[:_SAMPLE]]
    contexts = _contexts(sorted({form.sequence for form in forms}), proteins, hits.source)

    enzyme = find_enzyme(settings.enzyme) if settings.enzyme else _likeliest_enzyme(contexts)
    ends, missed = _cleavages(enzyme, contexts)
    if len(contexts) < 30 and (settings.enzyme is None or settings.missed_cleavages is None):
        logger.warning(
            "%d peptides say little about the digestion. Set enzyme and missed_cleavages.",
            len(contexts),
        )
    if settings.enzyme and np.mean(ends == 0) > 0.5 and settings.specificity != "none":
        raise SettingsError(
            f"enzyme = '{settings.enzyme}' made neither end of most peptides in {hits.source}. They "
            f"look like {_likeliest_enzyme(contexts).name}: set that, or leave enzyme out."
        )
    leading = {sequence for sequence, (before, _) in contexts.items() if before in ("", "M")}
    fixed, variable = _modifications(forms, leading)
    masses = {text: parse_proforma(text).mass for text in table["peptidoform"].unique()}
    tolerance, isotopes = _window(table["observed"].to_numpy(), table["peptidoform"].map(masses))
    lengths = [len(form.sequence) for form in forms]
    declared = hits.search

    def first(*values):  # type: ignore[no-untyped-def]
        return next(value for value in values if value is not None)

    space = SearchSpace(
        enzyme=enzyme,
        enzymatic_ends=SPECIFICITIES.index(settings.specificity)
        if settings.specificity
        else int(np.quantile(ends, 0.2, method="lower")),
        missed_cleavages=first(
            settings.missed_cleavages,
            min(int(np.quantile(missed, 1 - 5 * _RARE, method="higher")), 6),
        ),
        min_length=first(settings.min_length, int(np.clip(min(lengths), 5, 7))),
        max_length=first(settings.max_length, int(np.clip(max(lengths), 40, 65))),
        fixed=first(_rules_from(settings.fixed_modifications), fixed),
        variable=first(_rules_from(settings.variable_modifications), variable),
        max_variable=settings.max_variable_modifications,
        tolerance_ppm=first(
            settings.precursor_tolerance_ppm,
            declared.precursor_tolerance_ppm and min(declared.precursor_tolerance_ppm, 100.0),
            tolerance,
        ),
        isotope_errors=tuple(
            sorted(set(first(settings.isotope_errors, declared.isotope_errors, isotopes)))
        ),
    )
    _check(space, fixed, hits.source)
    inferred = [
        f"{name} = {json.dumps(value)}"
        for name, value in space.as_settings().items()
        if getattr(settings, name) is None
    ]
    if inferred:
        logger.info("Inferred from the PSMs: %s.", "; ".join(inferred))
    return space


def require_engine_peptides(hits: Hits, proteins: Proteins) -> None:
    """Fail if the FASTA lacks most of the engine's target peptides."""
    texts = hits.table["peptidoform"][~hits.table["is_decoy"]].unique()
    sample = texts[:: 1 + len(texts) // _SAMPLE]
    _contexts(sorted({parse_proforma(text).sequence for text in sample}), proteins, hits.source)


def _check(space: SearchSpace, engine_fixed: tuple[Rule, ...], source: str) -> None:
    if space.min_length > space.max_length:
        raise SettingsError(
            f"min_length is {space.min_length}, above max_length. Swap or raise it."
        )
    if len(space.fixed) + len(space.variable) > 30:
        raise SettingsError("More than 30 pairs of a modification and a site are set. List fewer.")
    for site, count in Counter(rule.site for rule in space.fixed).items():
        if count > 1:
            raise SettingsError(f"fixed_modifications puts two on {site}. Give their summed mass.")
    for rule in set(engine_fixed) - set(space.fixed + space.variable):
        logger.warning(
            "%s has %s on every %s, and the settings do not.", source, rule.change.label, rule.site
        )


def _contexts(sequences: list[str], proteins: Proteins, source: str) -> dict[str, tuple[str, str]]:
    """The residues before and after each sequence, in the first protein that holds it."""
    offsets, position = locate(proteins, sequences, limit=1)
    found = np.flatnonzero(np.diff(offsets))
    if len(found) < len(sequences) / 2:
        missing = sequences[int(np.argmin(np.diff(offsets)))]
        raise InputError(
            f"{proteins.path} holds only {len(found) / len(sequences):.0%} of the target peptides "
            f"in {source} ({missing} is one that it lacks). Give the FASTA that the engine "
            "searched; if decoys are being read as targets, set decoy_tag."
        )
    if len(found) < 0.95 * len(sequences):
        logger.warning(
            "%s lacks %.0f%% of the engine's target peptides. Is it the FASTA that was searched?",
            proteins.path,
            100 - 100 * len(found) / len(sequences),
        )
    contexts = {}
    protein = np.searchsorted(proteins.offsets, position, side="right") - 1
    for row, start, owner in zip(found, position, protein, strict=True):
        stop = start + len(sequences[row])
        before = proteins.residues[max(start - _CONTEXT, proteins.offsets[owner]) : start]
        after = proteins.residues[stop : min(stop + _CONTEXT, proteins.offsets[owner + 1])]
        contexts[sequences[row]] = (before.tobytes().decode(), after.tobytes().decode())
    return contexts


def _cleavages(enzyme: Enzyme, contexts: dict[str, tuple[str, str]]) -> tuple[np.ndarray, ...]:
    """For each peptide, how many of its ends the enzyme explains, and the cuts that it missed."""
    texts = [before + sequence + after for sequence, (before, after) in contexts.items()]
    offsets = ragged.offsets_of(np.array([len(text) for text in texts]))
    cuts = enzyme.cuts(np.frombuffer("".join(texts).encode(), np.uint8).copy(), offsets)
    start = offsets[:-1] + [len(before) for before, _ in contexts.values()]
    stop = start + [len(sequence) for sequence in contexts]
    clipped = np.array([before == "M" for before, _ in contexts.values()])
    running = np.cumsum(cuts)
    return (cuts[start] | clipped).astype(int) + cuts[stop], running[stop - 1] - running[start]


def _likeliest_enzyme(contexts: dict[str, tuple[str, str]]) -> Enzyme:
    """The enzyme whose sites best tell the peptides' ends from their inner bonds."""
    bonds = sum(len(sequence) - 1 for sequence in contexts)

    def log_likelihood(enzyme: Enzyme) -> float:
        ends, missed = (int(values.sum()) for values in _cleavages(enzyme, contexts))
        counts = np.array([[ends, missed], [2 * len(contexts) - ends, bonds - missed]]) + 0.5
        return float((counts * np.log(counts / counts.sum(axis=1, keepdims=True))).sum())

    return max(COMMON_ENZYMES, key=log_likelihood)


def _modifications(
    forms: list[ModifiedPeptide], leading: set[str]
) -> tuple[tuple[Rule, ...], tuple[Rule, ...]]:
    """Fixed modifications sit on nearly every site of their kind; the rest are variable."""
    seen: dict[Rule, list[str]] = {}
    for form in forms:
        for position, change in form.modifications:
            place = {0: N_TERM, len(form.sequence) + 1: C_TERM}.get(position, SIDE_CHAIN)
            letter = form.sequence[position - 1] if place == SIDE_CHAIN else ""
            seen.setdefault(Rule(change, place, letter), []).append(form.sequence)
    sites = Counter("".join(form.sequence for form in forms))
    fixed, variable = [], []
    for rule, carriers in sorted(seen.items(), key=lambda item: -len(item[1])):
        letters = {sequence[0 if rule.place == N_TERM else -1] for sequence in carriers}
        if rule.letter not in RESIDUES:
            continue
        share = len(carriers) / (sites[rule.letter] if rule.letter else len(forms))
        if share >= 0.9 and (len(carriers) >= 5 or rule.letter == "C"):
            fixed.append(rule)
        elif len(carriers) < _RARE * len(forms):
            continue
        elif rule.place == N_TERM and np.mean([name in leading for name in carriers]) >= 0.9:
            variable.append(rule._replace(place=PROTEIN_N_TERM))
        elif rule.place == N_TERM and len(letters) <= 2:
            variable += [rule._replace(letter=letter) for letter in sorted(letters & set(RESIDUES))]
        else:
            variable.append(rule)
    if not sites["C"]:
        fixed.append(Rule(resolve("Carbamidomethyl"), SIDE_CHAIN, "C"))
    return tuple(fixed), tuple(variable[:_MAX_INFERRED_VARIABLE])


def _window(observed: np.ndarray, calculated: np.ndarray) -> tuple[float, tuple[int, ...]]:
    """The tolerance and isotope errors that hold nearly every hit."""
    isotope, ppm = precursor_error(observed, np.asarray(calculated, float))
    near = (np.abs(ppm) <= _TOLERANCES[-1]) & (isotope >= -2) & (isotope <= 4)
    if near.sum() < max(10, 0.2 * len(near)):
        return 10.0, (0,)
    # Random hits fill the engine's window; good ones alone would understate it.
    reach = 0.97 * np.quantile(np.abs(ppm[near]), 0.995)
    values, counts = np.unique(isotope[near].astype(int), return_counts=True)
    isotopes = {0, *values[counts >= 5 * _RARE * near.sum()].tolist()}
    return next(value for value in _TOLERANCES if value >= reach), tuple(isotopes)


def _rules_from(setting: dict[str, list[str]] | None) -> tuple[Rule, ...] | None:
    if setting is None:
        return None
    rules = []
    for name, sites in setting.items():
        for site in sites:
            place, _, letter = (SIDE_CHAIN, "", site) if len(site) == 1 else site.partition(":")
            terminus = "" if place == SIDE_CHAIN else "c" if place == C_TERM else "n"
            rules.append(Rule(resolve(name, letter + terminus), place, letter))
    return tuple(dict.fromkeys(rules))
