"""The modifications that were searched: those that the engine declares, and those that its hits carry."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from msequip_plugin.candidates.searched_digestion import warn_if_narrower
from msequip_plugin.candidates.space import SIDE_CHAIN, Rule, rules_by_name
from msequip_plugin.chemistry.masses import RESIDUES
from msequip_plugin.chemistry.modifications import (
    C_TERM,
    N_TERM,
    Modification,
    ModifiedPeptide,
    modified_peptide,
    resolve,
)
from msequip_plugin.errors import SettingsError, some
from msequip_plugin.inputs.psms.declared import PROTEIN_N_TERM, DeclaredModification, DeclaredSearch
from msequip_plugin.runtime.log_replay import recorded_logger
from msequip_plugin.settings import MAX_VARIABLE_MODIFICATIONS, Settings

logger = recorded_logger(__name__)

_MAX_RULES = 30
_MAX_INFERRED_VARIABLE = 8
_RARE = 0.002  # What fewer hits show is left to the engine's own hits, which are candidates too.
_NEARLY_ALL, _LEAST_CARRIERS = 0.9, 5  # Of its sites and of peptides, for one to look fixed.
_USUAL_IN_A_PEPTIDE = 2
_ROUNDING = 0.011  # Da. Engines print as few as two decimals.


class Modifications(NamedTuple):
    fixed: tuple[Rule, ...]
    variable: tuple[Rule, ...]
    max_variable: int


def searched_modifications(
    forms: list[ModifiedPeptide],
    leading: set[str],
    declared: DeclaredSearch,
    settings: Settings,
    source: str,
) -> Modifications:
    """`forms` are the engine's peptides, and `leading` the sequences that start a protein."""
    if declared.modifications is not None:
        fixed, variable = _with_declared(declared.modifications, forms, leading, source)
    else:
        fixed, variable = _carried(forms, leading)
        if not any("C" in form.sequence for form in forms):
            fixed.append(Rule(resolve("Carbamidomethyl"), SIDE_CHAIN, "C"))
    most = declared.max_variable_modifications
    if most is None or most > MAX_VARIABLE_MODIFICATIONS:
        most = _most_carried(forms, fixed)
    searched = Modifications(tuple(fixed), tuple(variable), most)
    given = (
        _rules_from(settings.fixed_modifications),
        _rules_from(settings.variable_modifications),
        settings.max_variable_modifications,
    )
    pairs: list[tuple[Any, Any]] = list(zip(given, searched, strict=True))
    own = Modifications(*(engine if one is None else one for one, engine in pairs))
    _check(own, searched, declared, source)
    return own


def _place(position: int, sequence: str) -> str:
    return {0: N_TERM, len(sequence) + 1: C_TERM}.get(position, SIDE_CHAIN)


def _rules_of(form: ModifiedPeptide) -> list[Rule]:
    """A rule for each modification, with the residue that it sits on or beside."""
    letters = form.sequence[0] + form.sequence + form.sequence[-1]
    return [
        Rule(change, _place(at, form.sequence), letters[at]) for at, change in form.modifications
    ]


def _carried(
    forms: list[ModifiedPeptide], leading: set[str], known: Sequence[Rule] = ()
) -> tuple[list[Rule], list[Rule]]:
    """Beyond the `known` rules. Fixed ones sit on nearly every site of their kind; the rest vary."""
    seen: dict[Rule, list[str]] = {}
    for form in forms:
        for rule in _rules_of(form):
            if not _is_covered(rule, known):
                anywhere = rule if rule.place == SIDE_CHAIN else rule._replace(letter="")
                seen.setdefault(anywhere, []).append(form.sequence)
    sites = Counter("".join(form.sequence for form in forms))
    fixed, variable = [], []
    for rule, carriers in sorted(seen.items(), key=lambda item: -len(item[1])):
        letters = {sequence[0 if rule.place == N_TERM else -1] for sequence in carriers}
        if rule.letter not in RESIDUES:
            continue
        share = len(carriers) / (sites[rule.letter] if rule.letter else len(forms))
        if share >= _NEARLY_ALL and (len(carriers) >= _LEAST_CARRIERS or rule.letter == "C"):
            fixed.append(rule)
        elif len(carriers) < _RARE * len(forms):
            continue
        elif rule.place == N_TERM and np.mean([one in leading for one in carriers]) >= _NEARLY_ALL:
            variable.append(rule._replace(place=PROTEIN_N_TERM))
        elif rule.place == N_TERM and len(letters) <= 2:
            variable += [rule._replace(letter=letter) for letter in sorted(letters & set(RESIDUES))]
        else:
            variable.append(rule)
    return fixed, variable[:_MAX_INFERRED_VARIABLE]


def _most_carried(forms: list[ModifiedPeptide], fixed: list[Rule]) -> int:
    """The usual number of variable modifications in a peptide, or more if the hits have more."""
    always = {rule.change for rule in fixed}
    counts = [sum(change not in always for _, change in form.modifications) for form in forms]
    most = np.quantile(counts, 1 - _RARE, method="lower")
    return int(np.clip(most, _USUAL_IN_A_PEPTIDE, MAX_VARIABLE_MODIFICATIONS))


def _with_declared(
    declared: Sequence[DeclaredModification],
    forms: list[ModifiedPeptide],
    leading: set[str],
    source: str,
) -> tuple[list[Rule], list[Rule]]:
    """The declared rules that the hits bear out, and whatever else those carry."""
    own_fixed, own_variable = _declared_rules(declared, forms, source)
    more_fixed, more_variable = _carried(forms, leading, own_fixed + own_variable)
    if more := more_fixed + more_variable:
        logger.info("The hits of %s also carry %s.", source, _listed(more))
    taken = {rule.site for rule in more_fixed}
    all_fixed = [rule for rule in own_fixed if rule.site not in taken] + more_fixed
    all_variable = own_variable + more_variable
    if len(all_fixed + all_variable) > _MAX_RULES:
        logger.warning(
            "%s declares over %d pairs of a modification and a site. Only those that its hits "
            "carry are used, so the search space is narrower than the search.",
            *(source, _MAX_RULES),
        )
        return _carried(forms, leading)
    return all_fixed, all_variable


def _declared_rules(
    declared: Sequence[DeclaredModification], forms: list[ModifiedPeptide], source: str
) -> tuple[list[Rule], list[Rule]]:
    """Our variable modifications replace a fixed one, so they include its mass."""
    carried = list(dict.fromkeys(change for form in forms for _, change in form.modifications))
    masses: dict[str, list[float]] = {}
    for one in declared:
        is_repeat = any(abs(one.mass - mass) < _ROUNDING for mass in masses.get(one.site, []))
        if one.is_fixed and not is_repeat:
            masses.setdefault(one.site, []).append(one.mass)
    changeable = {one.site for one in declared if not one.is_fixed}
    fixed = []
    for site in list(masses):
        rule = _rule(site, masses[site], carried)
        if rule and site not in changeable and _is_lacking(rule, forms):
            logger.warning(
                "%s declares %s as fixed, but many of its hits lack it.", source, _listed([rule])
            )
            del masses[site]
        elif rule:
            fixed.append(rule)
    variable = [
        _rule(one.site, [*masses.get(one.site, []), one.mass], carried)
        for one in declared
        if not one.is_fixed
    ]
    return fixed, [rule for rule in dict.fromkeys(variable) if rule]


def _split(site: str) -> tuple[str, str]:
    """A site's place and residue."""
    place, _, letter = (SIDE_CHAIN, "", site) if len(site) == 1 else site.partition(":")
    return place, letter


def _rule(site: str, masses: list[float], carried: list[Modification]) -> Rule | None:
    """With the name that a hit would give these masses. None if they cancel, or the residue is odd."""
    place, letter = _split(site)
    if letter not in RESIDUES:
        return None
    position = {SIDE_CHAIN: 2, C_TERM: 4}.get(place, 0)
    labels = [(position, f"{mass:.6f}") for mass in masses]
    placed = modified_peptide((letter or "A") * 3, labels).modifications
    if not placed:
        return None
    change = placed[0][1]
    if change not in carried and change.label[0] in "+-":
        change = next((one for one in carried if abs(one.mass - change.mass) < _ROUNDING), change)
    return Rule(change, place, letter)


def _is_lacking(rule: Rule, forms: list[ModifiedPeptide]) -> bool:
    """Whether many of the rule's sites have no modification. Few hits start a protein."""
    if rule.place == PROTEIN_N_TERM:
        return False
    bare = []
    for form in forms:
        modified, last = dict(form.modifications), len(form.sequence)
        # Each site, with the residue that it belongs to.
        sites = {N_TERM: [(0, 1)], C_TERM: [(last + 1, last)]}.get(rule.place)
        for site, residue in sites or [(at, at) for at in range(1, last + 1)]:
            if rule.letter in ("", form.sequence[residue - 1]):
                bare.append(site not in modified)
    return sum(bare) > (1 - _NEARLY_ALL) * len(bare)


def _is_covered(rule: Rule, others: Sequence[Rule]) -> bool:
    """Whether one of `others` allows that mass there. Hits say little of where a protein starts."""
    return any(
        other.place.removeprefix("Protein ") == rule.place.removeprefix("Protein ")
        and other.letter in ("", rule.letter)
        and abs(other.change.mass - rule.change.mass) < _ROUNDING
        for other in others
    )


def _listed(rules: Sequence[Rule]) -> str:
    return some(f"{rule.change.label} on {rule.site}" for rule in rules)


def _rules_from(setting: dict[str, list[str]] | None) -> tuple[Rule, ...] | None:
    if setting is None:
        return None
    rules = []
    for name, sites in setting.items():
        for place, letter in map(_split, sites):
            terminus = "" if place == SIDE_CHAIN else "c" if place == C_TERM else "n"
            rules.append(Rule(resolve(name, letter + terminus), place, letter))
    return tuple(dict.fromkeys(rules))


def _check(
    own: Modifications, searched: Modifications, declared: DeclaredSearch, source: str
) -> None:
    rules = own.fixed + own.variable
    if len(rules) > _MAX_RULES:
        raise SettingsError(
            f"More than {_MAX_RULES} pairs of a modification and a site are set. List fewer."
        )
    for site, count in Counter(rule.site for rule in own.fixed).items():
        if count > 1:
            raise SettingsError(f"fixed_modifications puts two on {site}. Give their summed mass.")
    for rule in searched.fixed:
        if rule not in rules:
            logger.warning(
                "%s has %s on every %s, and the settings do not.",
                *(source, rule.change.label, rule.site),
            )
    if not all(_is_covered(rule, rules) for rule in searched.variable):
        both = (rules_by_name(own.variable), rules_by_name(searched.variable))
        warn_if_narrower(source, {"variable_modifications": both})
    if searched.variable and own.max_variable < searched.max_variable:
        most = declared.max_variable_modifications
        if most is not None:
            warn_if_narrower(source, {"max_variable_modifications": (own.max_variable, most)})
