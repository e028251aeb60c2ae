"""Missing generators that leave no trace.

A lost generator shows only if the spectrum tells it from every listed sibling. In a dense family
it seldom does, so the fitted odds of unlisted edits count too few. How few is read off the run:
each confident match is imagined lost, and the share that would then be noticed is the power of the
fit. The rest is put back, on I/L edits and on others that a spectrum cannot see.
"""

from dataclasses import dataclass, replace

import numpy as np

from msequip_plugin.candidates.edits import I_OR_L, REARRANGED
from msequip_plugin.confidence.prior import Choices, Prior

_ONE_EDIT = 0.1  # A typical edit's share of its kind.
_MAX_FACTOR = 8.0
_SELECTION = 0.6  # From simulated dense families: benchmarks/fit_selection.py refits it.


@dataclass(frozen=True)
class Neighbourhood:
    """A sample of confident matches."""

    listed: np.ndarray  #: (matches, edits): whether the database lists such an edit of the match.
    possible: np.ndarray  #: Likewise: whether one is not listed.
    lead: np.ndarray  #: Its likelihood over that of all other listed targets.

    @property
    def edit_rates(self) -> np.ndarray:
        return (self.listed.sum(axis=0) + 1) / (self.possible.sum(axis=0) + 50)


def unmasked(prior: Prior, choices: Choices, weight: np.ndarray, sample: Neighbourhood) -> Prior:
    """`prior` as fitted to `choices`, with the odds of edits raised for what it could not see."""
    odds = np.exp(prior.edit_log_odds)
    visible = np.isin(np.arange(len(odds)), REARRANGED)
    drawn, (stays, edited) = prior.weights(choices), prior.fates(choices)
    unseen, listed = (
        np.bincount(choices.spectrum, drawn * term, len(weight))
        for term in ((edited * choices.unseen)[:, visible].sum(axis=1), stays * choices.listed)
    )
    noticed = unseen / np.maximum(unseen + listed, 1e-300)
    # The power that the fit assumes, and the power that it has.
    assumed = float(np.clip((weight @ noticed**2 + 0.7) / (weight @ noticed + 1), 0.4, 0.85))
    related = sample.listed[:, (I_OR_L, *REARRANGED)].any(axis=1)
    lost = _ONE_EDIT * odds[visible].sum() * sample.lead[related]
    power = ((lost / (1 + lost)).sum() + 5 * assumed) / (related.sum() + 5)
    factor = np.clip(assumed / power, 1, _MAX_FACTOR)

    twin = sample.listed[:, I_OR_L]
    by_twins = (twin.sum() + 1) / (related.sum() + 4)
    exposed = (sample.possible[~twin, I_OR_L].sum() + 8) / (len(twin) + 10)
    odds[I_OR_L] = factor * odds[visible].sum() * by_twins / exposed
    odds[visible] *= np.clip((factor * (1 - by_twins) - assumed) / (1 - assumed), 1, _MAX_FACTOR)
    # In a dense family a match with no listed rival is suspect in itself: it is what a loss leaves
    # behind. Those are the matches that get accepted, so the odds rise with the masking.
    odds[[I_OR_L, *REARRANGED]] *= factor**_SELECTION
    return replace(prior, edit_log_odds=np.log(odds))
