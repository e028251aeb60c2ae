"""A job's summary in words."""

from collections.abc import Mapping
from typing import Any

NOTABLE = 0.001  #: The share of the spectra from which an artefact is named.


def in_words(summary: Mapping[str, Any]) -> str:
    """The closing summary."""
    accepted, scored = summary["accepted"], summary["status"].get("scored", 0)
    group = group_noun(summary)
    lines = [f"Scored {scored:,} of {summary['spectra']:,} spectra."]
    lines += [f"  {count:,}: {why}" for why, count in summary["status"].items() if why != "scored"]
    lines.append(
        f"At {accepted['level']:.0%} FDR, MSeQUiP accepts {counted(accepted['psms'], 'PSM')} "
        f"({accepted['psms_with_i_as_l']:,} with I and L read as one), "
        f"{counted(accepted['peptides'], 'peptide')} and {counted(accepted['protein_groups'], group)} "
        f"({accepted['protein_groups_at_5_percent']:,} at 5%)."
    )
    if summary.get("is_clonal"):
        cdr3s = f", {counted(accepted['cdr3s'], 'CDR3')}" * summary["is_repertoire"]
        lines.append(
            f"It accepts {counted(accepted['lineages'], 'lineage')}{cdr3s} and "
            f"{counted(accepted['sequences'], 'exact sequence')}, and "
            f"{counted(accepted['variant_psms'], 'PSM')} of peptides that the FASTA lacks."
        )
    for tool, seen in summary["comparisons"].items():
        name = tool.capitalize() if tool == "percolator" else tool
        lines.append(f"{name} accepts {counted(seen['accepted'], 'PSM')}.")
        if seen["estimated_fdr"] is not None:
            lines.append(
                f"  We accept {seen['agreed']:,} of them, find {seen['ambiguous']:,} ambiguous, and "
                f"assign {seen['reassigned']:,} to another peptide.\n"
                f"  We accept {seen['accepted_by_us_alone']:,} that it does not, and estimate the "
                f"true FDR of its list at {seen['estimated_fdr']:.1%}."
            )
    if summary["missing_generators"]:
        lines.append(
            f"An estimated {summary['missing_generators']['share']:.1%} of the confident spectra come "
            "from a peptide that is missing from the database while a near relative is listed."
        )
    if summary.get("is_clonal") and summary["unlisted_clone_share"] is not None:
        lines.append(
            f"It lacks an estimated {summary['unlisted_clone_share']:.1%} of the expressed clones."
        )
    if summary.get("artefacts"):
        lines.append(artefacts_in_words(summary["artefacts"]))
    return "\n".join(lines)


def group_noun(summary: Mapping[str, Any]) -> str:
    """A few antibodies among a proteome's groups do not make them all nanobodies."""
    groups = summary["accepted"]["protein_groups"]
    are_most = 2 * summary["accepted"].get("antibody_groups", groups) >= groups
    return "nanobody" if summary["is_repertoire"] and are_most else "protein group"


def artefacts_in_words(artefacts: Mapping[str, Any]) -> str:
    shares = sorted(((own["share"], name) for name, own in artefacts.items()), reverse=True)
    named = [f"{artefact_name(name)} {share:.1%}" for share, name in shares if share >= NOTABLE]
    if not named:
        return f"No artefact that was not searched reaches {NOTABLE:.1%} of the confident spectra."
    return f"Artefacts that were not searched, in the confident spectra: {', '.join(named)}."


def artefact_name(artefact: str) -> str:
    return artefact.replace("_glu", "-Glu").replace("_", " ")


def counted(count: int, noun: str) -> str:
    plural = noun.removesuffix("y") + "ies" if noun.endswith("y") else noun + "s"
    return f"{count:,} {noun if count == 1 else plural}"
