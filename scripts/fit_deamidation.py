"""Print the propensities of deamidation's sites, for candidates/artefacts.py.

Usage: fit_deamidation.py PSMS.tsv, with the antibody digests of biocc/SP-MEGD_Fusion (MIT). Each
peptidoform counts once in a run, and a propensity is a site's odds over those of N.
"""

import re
import sys

import pandas as pd

SITES = {"N": "N{}(?![G\\[])", "NG": "N{}G", "Q": "Q{}(?!\\[)"}


def main() -> None:
    forms = pd.read_csv(sys.argv[1], sep="\t").drop_duplicates(["run", "peptidoform"])
    text, odds = " ".join(forms["peptidoform"]), {}
    for site, pattern in SITES.items():
        changed, plain = (
            len(re.findall(pattern.format(mark), text)) for mark in (r"\[Deamidated\]", "")
        )
        odds[site] = changed / plain
    for site, own in odds.items():
        print(f"{site}: odds {own:.3f}, propensity {own / odds['N']:.1f}")


if __name__ == "__main__":
    main()
