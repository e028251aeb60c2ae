"""Databases in which each peptide hides among isobaric siblings."""

from collections.abc import Iterator

import numpy as np


def dense_databases(
    generators: list[str], shares_lost: tuple[float, ...], rng: np.random.Generator
) -> Iterator[tuple[float, dict[str, str]]]:
    """Each lists 70% of the generators with four siblings each, and has then lost a share of them."""
    families = [
        [one, *(sibling(one, rng) for _ in range(4))]
        for one in generators[: int(0.7 * len(generators))]
    ]
    decoration = {sibling("".join(rng.permutation(list(one))), rng) for one in generators * 5}
    for lost in shares_lost:
        listed = {one for family in families for one in family[rng.random() < lost :]} | decoration
        yield lost, {f"P{i}": one for i, one in enumerate(rng.permutation(sorted(listed)))}


def sibling(peptide: str, rng: np.random.Generator) -> str:
    """An isobaric relative: I for L, two neighbours swapped, or one residue for two."""
    edits = [
        peptide[:at] + peptide[at + 1] + peptide[at] + peptide[at + 2 :]
        for at in range(len(peptide) - 2)
    ]
    for old, new in (("I", "L"), ("L", "I"), ("N", "GG"), ("Q", "GA"), ("AS", "GT"), ("SA", "TG")):
        places = [at for at in range(len(peptide) - 2) if peptide.startswith(old, at)]
        edits += 3 * [peptide[:at] + new + peptide[at + len(old) :] for at in places]
    return str(rng.choice([edit for edit in edits if edit != peptide] or [peptide]))
