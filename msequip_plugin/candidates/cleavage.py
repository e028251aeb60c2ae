"""What the ends of the engine's peptides say about the enzyme of each run."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msequip_plugin.candidates.lookup import locate
from msequip_plugin.chemistry.enzymes import COMMON_ENZYMES, Enzyme
from msequip_plugin.errors import InputError
from msequip_plugin.inputs.database.fasta import Proteins
from msequip_plugin.runtime import ragged
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

# A repertoire holds a peptide in many proteins, and a mutation beside it can hide the site in some.
_PLACES = 8
_FLANK = 4  # Residues kept on each side of a peptide: as far as ExPASy's rules look.
# A gain in log likelihood is decisive above both. The first is out of reach of chance in a small
# run. The second is half of what tells trypsin from trypsin/p, and keeps large runs together.
_DECISIVE, _DECISIVE_PER_PEPTIDE = 20.0, 0.1
_CLEAR = 3.0  # Odds of 20 to 1.
_LEAST_FOUND = 0.95  # Of the engine's peptides. A few may be contaminants from a second FASTA.


class Cleavages(NamedTuple):
    """For each peptide, how an enzyme accounts for it."""

    ends: np.ndarray  #: How many of its two ends the enzyme explains.
    missed: np.ndarray
    is_sure: np.ndarray  #: Whether all its places were seen, so that none suits the enzyme better.


class Places(NamedTuple):
    """Where the FASTA holds a peptide."""

    flanks: tuple[tuple[str, str], ...]  #: The residues before and after it.
    are_all: bool


@dataclass(frozen=True)
class Flanked:
    """Peptides with the residues before and after them, at some of their places in the FASTA."""

    places: Mapping[str, Places]

    def __len__(self) -> int:
        return len(self.places)

    def only(self, sequences: Iterable[str]) -> "Flanked":
        return Flanked({one: self.places[one] for one in sorted(self.places.keys() & sequences)})

    @property
    def leading(self) -> set[str]:
        """The peptides that start a protein."""
        return {
            sequence
            for sequence, places in self.places.items()
            if any(before in ("", "M") for before, _ in places.flanks)
        }

    def cleavages(self, enzyme: Enzyme) -> Cleavages:
        """At the place that suits the enzyme best."""
        residues, offsets, start, stop, is_open, first = self._laid_out
        cuts = enzyme.cuts(residues, offsets)
        running = np.cumsum(cuts)
        ends = (cuts[start] | is_open[0]).astype(int) + (cuts[stop] | is_open[1])
        missed = running[stop - 1] - running[start]
        return Cleavages(
            np.maximum.reduceat(ends, first), np.minimum.reduceat(missed, first), self._is_sure
        )

    def log_likelihood(self, enzyme: Enzyme) -> float:
        """Of which bonds are ends, when the enzyme's sites and other bonds each have their rate."""
        ends, missed = (int(values.sum()) for values in self.cleavages(enzyme)[:2])
        bonds = sum(map(len, self.places)) - len(self)
        counts = np.array([[ends, missed], [2 * len(self) - ends, bonds - missed]]) + 0.5
        return float((counts * np.log(counts / counts.sum(axis=1, keepdims=True))).sum())

    @property
    def lengths(self) -> np.ndarray:
        return np.array([len(sequence) for sequence in self.places])

    @cached_property
    def _is_sure(self) -> np.ndarray:
        return np.array([places.are_all for places in self.places.values()], bool)

    @cached_property
    def _laid_out(self) -> tuple[np.ndarray, ...]:
        places = [(one, *flanks) for one, own in self.places.items() for flanks in own.flanks]
        texts = [before + one + after for one, before, after in places]
        offsets = ragged.offsets_of(np.array([len(text) for text in texts], np.int64))
        start = offsets[:-1] + np.array([len(before) for _, before, _ in places], np.int64)
        stop = start + np.array([len(one) for one, _, _ in places], np.int64)
        is_open = np.array([_open_ends(*place) for place in places], bool).reshape(-1, 2).T
        residues = np.frombuffer("".join(texts).encode(), np.uint8).copy()
        counts = np.array([len(own.flanks) for own in self.places.values()], np.int64)
        return residues, offsets, start, stop, is_open, ragged.offsets_of(counts)[:-1]


def _open_ends(sequence: str, before: str, after: str) -> tuple[bool, bool]:
    """Whether each end needs no enzyme: after a leading M, beside a stop codon, or between D and P.

    Whatever the enzyme, X!Tandem cuts that bond, and also one residue past the leading M.
    """
    first = (
        (before.startswith("M") and len(before) <= 2)
        or before.endswith("*")
        or before[-1:] + sequence[0] == "DP"
    )
    last = after.startswith("*") or sequence[-1] + after[:1] == "DP"
    return first, last


def find_flanks(sequences: list[str], proteins: Proteins, source: str) -> Flanked:
    """Each sequence in the first proteins that hold it. Fails if the FASTA lacks most."""
    offsets, position = locate(proteins, sequences, limit=_PLACES)
    found = np.flatnonzero(np.diff(offsets))
    if len(found) < len(sequences) / 2:
        missing = sequences[int(np.argmin(np.diff(offsets)))]
        raise InputError(
            f"{proteins.path} holds only {len(found) / len(sequences):.0%} of the target peptides "
            f"in {source} ({missing} is one that it lacks). Give the FASTA that the engine "
            "searched; if decoys are being read as targets, set decoy_tag."
        )
    if len(found) < _LEAST_FOUND * len(sequences):
        logger.warning(
            "%s lacks %.0f%% of the engine's target peptides. Is it the FASTA that was searched?",
            proteins.path,
            100 - 100 * len(found) / len(sequences),
        )
    protein = np.searchsorted(proteins.offsets, position, side="right") - 1
    stop = position + np.array([len(one) for one in sequences])[ragged.owners(offsets)]
    before = _texts(proteins, np.maximum(position - _FLANK, proteins.offsets[protein]), position)
    after = _texts(proteins, stop, np.minimum(stop + _FLANK, proteins.offsets[protein + 1]))
    flanks = list(zip(before, after, strict=True))
    own = {sequences[row]: flanks[offsets[row] : offsets[row + 1]] for row in found}
    return Flanked(
        {one: Places(tuple(dict.fromkeys(some)), len(some) < _PLACES) for one, some in own.items()}
    )


def _texts(proteins: Proteins, start: np.ndarray, stop: np.ndarray) -> list[str]:
    letters = proteins.residues.data
    return [str(letters[a:b], "ascii") for a, b in zip(start.tolist(), stop.tolist(), strict=True)]


def likeliest_enzyme(peptides: Flanked) -> Enzyme:
    return max(COMMON_ENZYMES, key=peptides.log_likelihood)


def decisively_likelier(peptides: Flanked, enzyme: Enzyme) -> Enzyme | None:
    """The likeliest enzyme, if it leaves `enzyme` far behind."""
    best = likeliest_enzyme(peptides)
    gain = peptides.log_likelihood(best) - peptides.log_likelihood(enzyme)
    return best if gain > max(_DECISIVE, _DECISIVE_PER_PEPTIDE * len(peptides)) else None


def likeliest_meaning(peptides: Flanked, meanings: Sequence[Enzyme]) -> Enzyme:
    """The first, unless another is clearly likelier; or decisively, if it explains no more ends."""
    usual, best = meanings[0], max(meanings, key=peptides.log_likelihood)
    gain = peptides.log_likelihood(best) - peptides.log_likelihood(usual)
    explains_more = peptides.cleavages(best).ends.sum() > peptides.cleavages(usual).ends.sum()
    return best if gain > (_CLEAR if explains_more else _DECISIVE) else usual


def enzymes_of_runs(runs: Sequence[Flanked], known: Sequence[Enzyme]) -> list[Enzyme]:
    """As few enzymes, beside the `known` ones of other runs, as explain every run.

    An enzyme explains a run unless another is decisively likelier.
    """
    options = list(dict.fromkeys([*known, *COMMON_ENZYMES]))
    fit = np.array([[run.log_likelihood(enzyme) for enzyme in options] for run in runs])
    sizes = np.array([len(run) for run in runs])
    margin = np.maximum(_DECISIVE, _DECISIVE_PER_PEPTIDE * sizes)
    explains = fit >= (fit.max(axis=1) - margin)[:, None]
    chosen = [options.index(enzyme) for enzyme in known]
    while (left := ~explains[:, chosen].any(axis=1)).any():
        covered = explains & left[:, None]
        merit = list(zip((sizes + 1) @ covered, (fit * covered).sum(axis=0), strict=True))
        chosen.append(merit.index(max(merit)))
    return [options[chosen[best]] for best in fit[:, chosen].argmax(axis=1)]
