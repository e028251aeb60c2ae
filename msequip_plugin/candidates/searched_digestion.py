"""How each run was digested: as the settings say, else as the engine declares, else as its hits show."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msequip_plugin.candidates.cleavage import (
    Cleavages,
    Flanked,
    decisively_likelier,
    enzymes_of_runs,
    likeliest_enzyme,
    likeliest_meaning,
)
from msequip_plugin.candidates.space import SearchSpace
from msequip_plugin.chemistry.enzymes import NO_CLEAVAGE, NO_ENZYME, Enzyme, find_enzyme, meanings
from msequip_plugin.errors import SettingsError
from msequip_plugin.inputs.psms.declared import SPECIFICITIES, DeclaredSearch
from msequip_plugin.runtime.log_replay import recorded_logger
from msequip_plugin.settings import MAX_MISSED_CLEAVAGES, PEPTIDE_LENGTHS, Digestion

logger = recorded_logger(__name__)

# Even a random hit obeys the engine's rules. So a rule was not the engine's if more hits break it
# than this share and this count, which allow for an engine's special cases, such as signal peptides.
_BREAKING_SHARE, _BREAKING_COUNT = 0.05, 2
_BEYOND_DOUBT = 0.2  # More ends than this cannot all have an enzymatic place that we did not see.
_FEW_PEPTIDES = 30
_COVERED, _MOST_MISSED = 0.99, 6  # Inferred missed cleavages cover this share, up to this many.
_USUAL_LENGTHS, _WIDEST_LENGTHS = (7, 40), (5, 65)
# Without an enzyme every length that suits a precursor has candidates, so this many hits span them.
_SPANNING_PEPTIDES = 100


class Run(NamedTuple):
    """What is known of one run's digestion."""

    peptides: Flanked
    given: Digestion
    declared: DeclaredSearch


class _Group(NamedTuple):
    """What runs must share to be pooled. The two digestions name no enzyme."""

    enzyme: Enzyme
    given: Digestion
    declared: Digestion
    shown_specificity: str | None = None


def is_broken(breaks: np.ndarray) -> bool:
    """Whether so many hits break a rule that the engine cannot have searched by it."""
    return int(np.sum(breaks)) > max(_BREAKING_SHARE * len(breaks), _BREAKING_COUNT)


def _lack_ends(cleavages: Cleavages, specificity: str) -> np.ndarray:
    """For the peptides that can be judged, whether each has too few enzymatic ends."""
    lacking = cleavages.ends < SPECIFICITIES.index(specificity)
    return lacking if np.sum(lacking) > _BEYOND_DOUBT * len(lacking) else lacking[cleavages.is_sure]


def warn_if_narrower(source: str, narrower: dict[str, tuple[Any, Any]]) -> None:
    """`narrower` has, for each such setting, its value and the engine's."""
    for name, (own, searched) in narrower.items():
        logger.warning(
            "%s = %s is narrower than the search: %s has %s. Hits beyond it are scored without "
            "their siblings, so their error rates can be too low.",
            *(name, json.dumps(own), source, json.dumps(searched)),
        )


def digested_spaces(
    shared: SearchSpace, runs: Sequence[Run], everything: Flanked, source: str
) -> tuple[SearchSpace, ...]:
    """`shared` with each run's digestion. `everything` stands in for runs without peptides."""
    groups, named = _groups(runs, source)
    spaces = {}
    for group in dict.fromkeys(groups):
        pooled = _pooled([run for run, own in zip(runs, groups, strict=True) if own == group])
        peptides = pooled if len(pooled) else everything
        space = _digested(shared, group, peptides, source)
        # A mere leaning of the ends is no enzyme, but it keeps the runs of several proteases apart.
        is_of_use = group.enzyme in named or len({one.enzyme for one in groups}) > 1
        if not (space.enzymatic_ends or is_of_use or _shows(group.enzyme, peptides)):
            space = replace(space, enzyme=NO_ENZYME, missed_cleavages=0)
        spaces[group] = space
    return tuple(spaces[group] for group in groups)


def _pooled(runs: Sequence[Run]) -> Flanked:
    return Flanked({one: own for run in runs for one, own in run.peptides.places.items()})


def _groups(runs: Sequence[Run], source: str) -> tuple[list[_Group], list[Enzyme | None]]:
    """Each run's group, and its enzyme if the settings or the engine name one."""
    # Runs are checked together only if they look alike, or many could outvote one.
    looks = _completed([None] * len(runs), runs)
    keys = [
        (run.given, _as_digestion(run.declared), own) for run, own in zip(runs, looks, strict=True)
    ]
    settled = {}
    for key in dict.fromkeys(keys):
        peptides = _pooled([run for run, own in zip(runs, keys, strict=True) if own == key])
        settled[key] = _settled(key[0], key[1], peptides, source)
    named = [settled[key][0] for key in keys]
    enzymes = _completed(named, runs) if any(named) else looks
    groups = [
        _Group(enzyme, given._replace(enzyme=None), declared._replace(enzyme=None))
        for enzyme, (_, given, declared) in zip(
            enzymes, map(settled.__getitem__, keys), strict=True
        )
    ]
    return _by_specificity(groups, runs), named


def _by_specificity(groups: list[_Group], runs: Sequence[Run]) -> list[_Group]:
    """Pepsin searched with no enzyme leans to chymotrypsin's sites, but is another digest.

    A run with too few peptides to tell joins the widest search of its enzyme.
    """
    shown = [
        _shown(group.enzyme, run.peptides).specificity
        if len(run.peptides) >= _SPANNING_PEPTIDES
        and not (group.given.specificity or group.declared.specificity)
        else None
        for group, run in zip(groups, runs, strict=True)
    ]
    pairs = list(zip(groups, shown, strict=True))
    widest = {group: own for own in SPECIFICITIES[::-1] for group, one in pairs if one == own}
    return [group._replace(shown_specificity=own or widest.get(group)) for group, own in pairs]


def _as_digestion(declared: DeclaredSearch) -> Digestion:
    """Within the range of the settings. So many missed cleavages are a way to set no limit."""
    missed = declared.missed_cleavages
    shortest, longest = (
        length and int(np.clip(length, *PEPTIDE_LENGTHS))
        for length in (declared.min_length, declared.max_length)
    )
    return Digestion(
        enzyme=declared.enzyme,
        specificity=declared.specificity,
        missed_cleavages=None if (missed or 0) > MAX_MISSED_CLEAVAGES else missed,
        min_length=shortest or None,
        max_length=longest or None,
    )


def _settled(
    given: Digestion, declared: Digestion, peptides: Flanked, source: str
) -> tuple[Enzyme | None, Digestion, Digestion]:
    """The enzyme that is named, if any, and what else holds of the settings and the declaration."""
    searched, declared = _declared_enzyme(declared, peptides, source)
    if given.enzyme is None:
        return searched, given, declared
    if find_enzyme(given.enzyme) == NO_ENZYME:
        return searched, given._replace(specificity="none"), declared
    if searched in meanings(given.enzyme):
        enzyme = searched
    else:
        enzyme = likeliest_meaning(peptides, meanings(given.enzyme))
    assert enzyme
    if enzyme != find_enzyme(given.enzyme):
        logger.warning(
            "enzyme = '%s' means different rules to different engines. The search fits %s, which "
            "is used.",
            *(given.enzyme, enzyme.name),
        )
    if (given.specificity or declared.specificity) != "none" and len(peptides):
        _check_given(enzyme, given, peptides)
    return enzyme, given, declared


def _declared_enzyme(
    declared: Digestion, peptides: Flanked, source: str
) -> tuple[Enzyme | None, Digestion]:
    """The engine's enzyme, and its digestion: an empty one, if the hits come from another."""
    if declared.enzyme is None:
        return None, declared
    try:
        options = meanings(declared.enzyme)
    except SettingsError:
        logger.warning("%s declares the unknown enzyme '%s': inferred.", source, declared.enzyme)
        return None, declared
    if options[0] == NO_ENZYME:
        return None, declared._replace(specificity="none")
    if options[0] == NO_CLEAVAGE and _is_uncut(peptides):  # MS-GF+ declares no enzymatic ends.
        return NO_CLEAVAGE, declared._replace(specificity="full")
    if declared.specificity == "none":  # The enzyme had no part in the search.
        return None, declared
    enzyme = likeliest_meaning(peptides, options)
    cleavages = peptides.cleavages(enzyme)
    lacking = _lack_ends(cleavages, declared.specificity or "full")
    missing = cleavages.missed > _first(declared.missed_cleavages, MAX_MISSED_CLEAVAGES)
    if (is_broken(lacking) or is_broken(missing)) and (
        other := decisively_likelier(peptides, enzyme)
    ):
        logger.warning(
            "The search of %s declares %s, but its hits look like %s. The digestion is inferred "
            "from them.",
            *(source, enzyme.name, other.name),
        )
        return None, Digestion()
    return enzyme, declared


def _is_uncut(peptides: Flanked) -> bool:
    """Whether they are whole entries of the FASTA."""
    return not is_broken(_lack_ends(peptides.cleavages(NO_CLEAVAGE), "full"))


def _check_given(enzyme: Enzyme, given: Digestion, peptides: Flanked) -> None:
    best = likeliest_enzyme(peptides)
    made_neither = np.mean(peptides.cleavages(enzyme).ends == 0) > 0.5
    if made_neither and _shows(best, peptides):
        raise SettingsError(
            f"enzyme = '{given.enzyme}' made neither end of most peptides. They look like "
            f"{best.name}: set that, or leave enzyme out."
        )
    if made_neither and given.specificity:
        raise SettingsError(
            f"enzyme = '{given.enzyme}' made neither end of most peptides. The search looks "
            'non-specific: set specificity = "none", or leave it out.'
        )
    if _shows(best, peptides) and decisively_likelier(peptides, enzyme):
        logger.warning(
            "The hits fit %s far better than enzyme = '%s'. Set that, or leave enzyme out.",
            *(best.name, given.enzyme),
        )


def _shows(enzyme: Enzyme, peptides: Flanked) -> bool:
    """Whether it made both ends of most peptides."""
    return bool(np.mean(peptides.cleavages(enzyme).ends == 2) > 0.5)


def _completed(named: list[Enzyme | None], runs: Sequence[Run]) -> list[Enzyme]:
    """The hits give the enzyme where none is named. A run without hits takes the commonest."""
    enzymes = {number: enzyme for number, enzyme in enumerate(named) if enzyme}
    for number, run in enumerate(runs):
        if number not in enzymes and len(run.peptides) >= _FEW_PEPTIDES and _is_uncut(run.peptides):
            enzymes[number] = NO_CLEAVAGE
    if unknown := [n for n, run in enumerate(runs) if n not in enzymes and len(run.peptides)]:
        known = list(dict.fromkeys(enzymes.values()))
        found = enzymes_of_runs([runs[number].peptides for number in unknown], known)
        enzymes |= zip(unknown, found, strict=True)
    commonest = Counter(enzymes.values()).most_common(1)[0][0]
    return [enzymes.get(number, commonest) for number in range(len(runs))]


def _first(*values: Any) -> Any:
    return next(value for value in values if value is not None)


def _digested(shared: SearchSpace, group: _Group, peptides: Flanked, source: str) -> SearchSpace:
    given, enzyme = group.given, group.enzyme
    is_known = (given.missed_cleavages, group.declared.missed_cleavages) != (None, None)
    if len(peptides) < _FEW_PEPTIDES and not is_known:
        logger.warning(
            "%d peptides say little about the digestion. Set enzyme and missed_cleavages.",
            len(peptides),
        )
    searched = _checked(group.declared, enzyme, peptides, source)
    shown = _shown(enzyme, peptides)
    # Only the hits' specificity is sure to be the engine's: their other limits are padded.
    known = searched._replace(specificity=searched.specificity or shown.specificity)
    warn_if_narrower(source, _narrower(given, known))
    own = Digestion(*map(_first, given, searched, shown))
    if _first(own.min_length) > own.max_length:
        raise SettingsError(f"min_length is {own.min_length}, above max_length. Swap or raise it.")
    return replace(
        shared,
        enzyme=enzyme,
        enzymatic_ends=SPECIFICITIES.index(_first(own.specificity)),
        missed_cleavages=_first(own.missed_cleavages),
        min_length=_first(own.min_length),
        max_length=_first(own.max_length),
    )


def _shown(enzyme: Enzyme, peptides: Flanked) -> Digestion:
    """The digestion by the hits alone."""
    cleavages, lengths = peptides.cleavages(enzyme), peptides.lengths
    obeyed = [one for one in SPECIFICITIES if not is_broken(_lack_ends(cleavages, one))]
    missed = int(np.quantile(cleavages.missed, _COVERED, method="higher"))
    if obeyed == ["none"] and len(peptides) >= _SPANNING_PEPTIDES:
        shortest, longest = np.clip([min(lengths), max(lengths)], *_WIDEST_LENGTHS)
    else:
        shortest = np.clip(min(lengths), _WIDEST_LENGTHS[0], _USUAL_LENGTHS[0])
        longest = np.clip(max(lengths), _USUAL_LENGTHS[1], _WIDEST_LENGTHS[1])
    return Digestion(
        enzyme=enzyme.name,
        specificity=obeyed[-1],
        missed_cleavages=min(missed, _MOST_MISSED),
        min_length=int(shortest),
        max_length=int(longest),
    )


def _checked(declared: Digestion, enzyme: Enzyme, peptides: Flanked, source: str) -> Digestion:
    """The declared digestion without the limits that the hits break."""
    cleavages, lengths = peptides.cleavages(enzyme), peptides.lengths
    breaking = {
        "specificity": lambda limit: _lack_ends(cleavages, limit),
        "missed_cleavages": lambda limit: cleavages.missed > limit,
        "min_length": lambda limit: lengths < limit,
        "max_length": lambda limit: lengths > limit,
    }
    if declared.specificity == "none":
        declared = declared._replace(missed_cleavages=None)
    for name, breaks_at in breaking.items():
        limit = getattr(declared, name)
        if limit is None or not (breaks := breaks_at(limit)).any():
            continue
        found = f"{np.mean(breaks):.1%} of the peptides in {source} break the declared {name}"
        if is_broken(breaks):
            logger.warning("%s (%s), so it is inferred from them.", found, limit)
            declared = declared._replace(**{name: None})
        elif np.mean(breaks) > 1 - _COVERED and np.count_nonzero(breaks) > _BREAKING_COUNT:
            logger.warning(
                "%s (%s), and are scored without their siblings: the search space is narrower "
                "than the search. Set %s to widen it.",
                *(found, limit, name),
            )
    return declared


def _narrower(given: Digestion, searched: Digestion) -> dict[str, tuple[Any, Any]]:
    width = {
        "specificity": lambda value: -SPECIFICITIES.index(value),
        "missed_cleavages": lambda value: 0 if given.specificity == "none" else value,
        "min_length": lambda value: -value,
        "max_length": lambda value: value,
    }
    pairs = {name: (getattr(given, name), getattr(searched, name)) for name in width}
    return {
        name: (own, other)
        for name, (own, other) in pairs.items()
        if own is not None and other is not None and width[name](own) < width[name](other)
    }
