"""Reported against true error on the look-alike sets, and counts on the ordinary ones."""

from common import LEVELS, arguments, correct_and_error, lookalike_truth, real_sets, score

from msequip_plugin.validation.calibration import as_text
from msequip_plugin.validation.experiment import true_error
from msequip_plugin.validation.simulation import judge


def main() -> None:
    data = arguments(__doc__).parse_args().data
    truth = lookalike_truth(data)
    for name, files in real_sets(data).items():
        theirs = {"percolator_results": data / f"lookalike/{name}.percolator.target.psms.txt.gz"}
        results = score(*files, **theirs if name in ("complete", "gaps") else {})
        psms, summary = results.psms, results.summary
        print(f"\n{name}: {summary['accepted']}")
        if name in ("proteome", "four_runs"):
            continue
        for level in LEVELS:
            print(f"q <= {level}: {correct_and_error(psms, truth, level)}")
        print(f"missing generators: {summary['missing_generators']['share']:.1%}")
        if compared := summary["comparisons"].get("percolator"):
            accepted, wrong = true_error(
                psms, truth, 0.01, "percolator_peptidoform", "percolator_qvalue"
            )
            print(
                f"Percolator's FDR: {wrong / accepted:.1%} true, {compared['estimated_fdr']:.1%} estimated"
            )
            table = judge(psms, truth.set_index("scan").loc[psms["scan"]])
            print(as_text(table, ["reported", "true_error", "low", "high"]))


if __name__ == "__main__":
    main()
