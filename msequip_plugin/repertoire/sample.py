"""Which molecules are in the sample, from the spectra and the FASTA (docs/method.md, "The sample")."""

from dataclasses import dataclass

import numpy as np

from msequip_plugin.candidates.digestion import summed_over_holders
from msequip_plugin.candidates.index import PeptideIndex
from msequip_plugin.inputs.database.fasta import Proteins
from msequip_plugin.repertoire import chains
from msequip_plugin.repertoire.clones import ANTIBODY, CLONAL, ORDINARY, Clones, find_clones
from msequip_plugin.repertoire.detection import Detection
from msequip_plugin.repertoire.identifications import Identifications, Matches, identify
from msequip_plugin.repertoire.regions import Regions
from msequip_plugin.repertoire.setup import Setup, set_up
from msequip_plugin.runtime.log_replay import recorded_logger

logger = recorded_logger(__name__)

_CONSIDERED = 0.01  # A bound on the work: the holders of a less likely peptide are left out.


@dataclass(frozen=True)
class Sample:
    identifications: Identifications
    regions: Regions
    clones: Clones
    proteases: tuple[str, ...]  #: The real one that each digestion is most like.
    setup: Setup
    sampled: chains.Sampled

    def protein(self, clone: int) -> int:
        """The first of its entries in the FASTA."""
        return int(self.clones.protein[self.clones.protein_offsets[clone]])

    def sequence(self, clone: int) -> str:
        return self.regions.proteins.sequence(self.protein(clone))


def infer_sample(
    index: PeptideIndex,
    proteins: Proteins,
    matches: Matches,
    reads: np.ndarray | None,
    power: float,
    seed: int,
) -> Sample:
    """`power` is that of the `reads` in the prior of `matches`."""
    found, regions = identify(matches), Regions(proteins)
    table = found.candidates
    wanted = np.unique(table["base"][table["probability"] > _CONSIDERED])
    clones = find_clones(index, regions, wanted, reads)
    _log_kinds(clones)
    detection = _detection(index, proteins, matches, found, None if reads is None else reads**power)
    setup = set_up(index, clones, table, matches.likely.posterior.peptides, detection)
    sampled = chains.sample(setup, clones, matches.likely.relatives is not None, seed)
    return Sample(found, regions, clones, detection.proteases, setup, sampled)


def _detection(
    index: PeptideIndex,
    proteins: Proteins,
    matches: Matches,
    found: Identifications,
    weight: np.ndarray | None,
) -> Detection:
    holders = np.diff(index.digest.protein_offsets).astype(float)
    if weight is not None:
        holders = summed_over_holders(index.digest, weight / weight.mean(), np.arange(len(holders)))
    shows, matched = np.zeros((len(index.roles), found.size)), found.of_spectrum >= 0
    shows[index.digestion_of(matches.run[matched]), found.of_spectrum[matched]] = 1.0
    listed = found.candidates[~found.candidates["is_relative"]]
    seen = shows[:, listed["identification"]] * listed["probability"].to_numpy()
    return Detection.fit(index, proteins.offsets, holders, listed["base"].to_numpy(), seen)


def _log_kinds(clones: Clones) -> None:
    described = {
        ANTIBODY: "antibodies, in {:,} lineages that can have unlisted members",
        CLONAL: "clones, in {:,} families that have evolved and so can have unlisted members",
        ORDINARY: "ordinary proteins, in {:,} families that are taken to be listed whole",
    }
    for kind, text in described.items():
        if len(lineages := clones.lineage[clones.kind == kind]):
            what = text.format(len(np.unique(lineages)))
            logger.info("Of the sequences with a match, %s are %s.", f"{len(lineages):,}", what)
