"""mzIdentML's SequenceCollection: each protein, peptide and position once."""

import re

from msequip_plugin.chemistry.modifications import Modification, ModifiedPeptide, resolve
from msequip_plugin.inputs.psms.psm_lists import parsable
from msequip_plugin.results.export.mzid_terms import E, Element, modification_term

DATABASE = "SearchDatabase_1"

_RESIDUE_OR_LABEL = re.compile(r"([A-Z]|(?<=[A-Z\]])-(?=\[))|\[((?:[^\[\]]|\[[^\[\]]*\])+)\]")


class Sequences:
    """Gives each its id as it is first met."""

    def __init__(self) -> None:
        self._proteins: dict[str, Element] = {}
        self._peptides: dict[ModifiedPeptide, Element] = {}
        self._evidence: dict[tuple[ModifiedPeptide, str], Element] = {}

    def peptide(self, peptide: ModifiedPeptide) -> str:
        if peptide not in self._peptides:
            self._peptides[peptide] = E.Peptide(
                E.PeptideSequence(peptide.sequence),
                *_modifications(peptide),
                id=f"Peptide_{len(self._peptides) + 1}",
            )
        return self._peptides[peptide].get("id")

    def evidence(self, peptide: ModifiedPeptide, protein: str, start: int | None) -> str:
        if (peptide, protein) not in self._evidence:
            evidence = self._evidence[peptide, protein] = E.PeptideEvidence(
                id=f"PeptideEvidence_{len(self._evidence) + 1}",
                peptide_ref=self.peptide(peptide),
                dBSequence_ref=self._protein(protein),
                isDecoy="false",
            )
            if start is not None:
                evidence.set("start", str(start))
                evidence.set("end", str(start + len(peptide.sequence) - 1))
        return self._evidence[peptide, protein].get("id")

    def collection(self) -> Element:
        return E.SequenceCollection(
            *self._proteins.values(), *self._peptides.values(), *self._evidence.values()
        )

    def _protein(self, name: str) -> str:
        if name not in self._proteins:
            self._proteins[name] = E.DBSequence(
                id=f"DBSequence_{len(self._proteins) + 1}",
                accession=name,
                searchDatabase_ref=DATABASE,
            )
        return self._proteins[name].get("id")


def _modifications(peptide: ModifiedPeptide) -> list[Element]:
    """Where `parsable` puts them, so that psm_utils can read the file."""
    position, elements = 0, []
    for step, label in _RESIDUE_OR_LABEL.findall(parsable(peptide.proforma)):
        if step:
            position += 1
            continue
        change = _alone(label)
        elements.append(
            E.Modification(
                modification_term(change),
                location=str(position),
                monoisotopicMassDelta=f"{change.mass:.6f}",
            )
        )
    return elements


def _alone(label: str) -> Modification:
    """A mass has no name, though it may round to a modification of other sites."""
    return Modification(label, float(label)) if label[0] in "+-" else resolve(label)
