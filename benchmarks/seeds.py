"""How far the seed moves the count at 1%: on gaps, and on proteome's spectra against 150 proteins."""

from common import arguments, correct_and_error, lookalike_truth, real_sets, score


def main() -> None:
    data = arguments(__doc__).parse_args().data
    sets, truth, case = real_sets(data), lookalike_truth(data), data.parent / "cases/semi-specific"
    for seed in range(4):
        print(
            f"gaps, seed {seed}: {correct_and_error(score(*sets['gaps'], seed=seed).psms, truth, 0.01)}"
        )
    files = ([case / "semi.t.xml.gz"], sets["proteome"][1], case / "small.fasta.gz")
    for seed in range(8):
        results = score(*files, specificity="semi", missed_cleavages=3, seed=seed)
        print(f"150 proteins, seed {seed}: {results.summary['accepted']['psms']:,}")


if __name__ == "__main__":
    main()
