"""The `msequip` command. Each subcommand imports what it needs, so that `--help` is instant."""

import atexit
import gc
import logging
import os
import sys
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from msequip_plugin.errors import MsequipError, SettingsError

if TYPE_CHECKING:
    from msequip_plugin.settings import Settings

Command = TypeVar("Command", bound=Callable[..., Any])

_PATH = click.Path(path_type=Path)


_percolator = click.option(
    "--percolator", type=_PATH, multiple=True, help="Percolator's PSMs: tab or XML."
)
_mokapot = click.option(
    "--mokapot", type=_PATH, multiple=True, help="mokapot's PSMs, or MS²Rescore's table."
)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except MsequipError as error:
            raise click.ClickException(str(error)) from None
        except MemoryError:
            raise click.ClickException(
                "Out of memory. Score fewer runs at once, or search fewer modifications and missed "
                "cleavages."
            ) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="msequip-plugin")
@click.option("--verbose", is_flag=True, help="Log details too, such as each stage's time.")
def main(verbose: bool) -> None:
    """True error rates for near-identical peptides."""
    # A thread that comes back from compiled code must not wait long for one that runs Python.
    sys.setswitchinterval(2e-4)
    # Reading PSMs makes millions of small objects with no cycles, which the collector keeps rescanning.
    gc.set_threshold(100_000, 20, 100)
    atexit.register(gc.freeze)  # Or it rescans everything once more on the way out.


def _search_options(command: Command) -> Command:
    options = (
        click.option(
            "--psms",
            type=_PATH,
            multiple=True,
            required=True,
            help="The engine's output. Repeat for several files.",
        ),
        click.option(
            "--spectra",
            type=_PATH,
            required=True,
            help="An MGF, mzML or MS2 file, or a folder of them.",
        ),
        click.option(
            "--fasta", type=_PATH, required=True, help="The sequences that were searched."
        ),
        click.option(
            "--set",
            "assignments",
            multiple=True,
            metavar="KEY=VALUE",
            help="A setting, as in the config block.",
        ),
    )
    for option in reversed(options):
        command = option(command)
    return command


def _settings(fasta: Path, assignments: tuple[str, ...]) -> "Settings":
    """A mistake in `--set` is reported before the slow imports."""
    from msequip_plugin.settings import load_settings, parse_assignments

    values = parse_assignments(assignments)
    if "fasta" in values:
        raise SettingsError("Give the FASTA with --fasta, not with --set.")
    return load_settings({**values, "fasta": fasta}, "--set")


def _given(**tools: tuple[Path, ...]) -> dict[str, tuple[Path, ...]]:
    return {tool: paths for tool, paths in tools.items() if paths}


def _log_to_terminal() -> None:
    logger = logging.getLogger("msequip_plugin")
    if not logger.handlers:
        handler = logging.StreamHandler()
        handler.setFormatter(
            logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%H:%M:%S")
        )
        logger.addHandler(handler)
        verbose = click.get_current_context().find_root().params["verbose"]
        logger.setLevel(logging.DEBUG if verbose else logging.INFO)
        logger.propagate = False


@main.command()
@_search_options
@click.option("--out", metavar="PREFIX", required=True, help="Results go to PREFIX.msequip.*")
@click.option("--no-report", is_flag=True, help="Write only the tables and the summary.")
def score(
    psms: tuple[Path, ...],
    spectra: Path,
    fasta: Path,
    assignments: tuple[str, ...],
    out: str,
    no_report: bool,
) -> None:
    """Score a search without starting MS²Rescore."""
    settings = _settings(fasta, assignments)
    _log_to_terminal()
    from msequip_plugin.helper import available_cores, helping

    # BLAS is held to one thread anyway, and its idle ones would spin on the helper's core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    helps = (settings.processes or available_cores()) > 1 and "mokapot" not in sys.modules
    with helping("mokapot", "msequip_plugin.confidence.learning") if helps else nullcontext():
        from msequip_plugin import job
        from msequip_plugin.output.summary import in_words

        results = job.score(psms, spectra, out=out, report=not no_report, **settings.model_dump())
    click.echo(f"{in_words(results.summary)}\nResults: {out}.msequip.*")


@main.command()
@_search_options
@click.option("--out", type=_PATH, required=True, metavar="FILE", help="The model to write.")
def train(
    psms: tuple[Path, ...], spectra: Path, fasta: Path, assignments: tuple[str, ...], out: Path
) -> None:
    """Fit a model to some runs, for the `model` setting to reuse on others."""
    settings = _settings(fasta, assignments)
    _log_to_terminal()
    from msequip_plugin import job

    click.echo(f"Fitted to {job.train(psms, spectra, out, settings):,} PSMs. Model: {out}")


@main.command()
@click.argument("prefix")
@_percolator
@_mokapot
def compare(prefix: str, percolator: tuple[Path, ...], mokapot: tuple[Path, ...]) -> None:
    """Put other tools' results beside ours, in the files under PREFIX."""
    if not percolator and not mokapot:
        raise click.UsageError("Give --percolator, --mokapot or both.")
    _log_to_terminal()
    from msequip_plugin import job
    from msequip_plugin.output.summary import in_words

    results = job.compare(prefix, _given(percolator=percolator, mokapot=mokapot))
    click.echo(in_words(results.summary))


@main.command()
@_search_options
@click.option(
    "--out", metavar="PREFIX", required=True, help="Files go to PREFIX.msequip.simulated.*"
)
@click.option(
    "--size",
    type=click.IntRange(10, 1_000_000),
    help="Spectra. By default each confident one is used once.",
)
@click.option(
    "--foreign-share",
    type=click.FloatRange(0, 0.95),
    default=0.3,
    show_default=True,
    help="Of spectra with no generator in the database.",
)
@click.option(
    "--t-df",
    type=click.FloatRange(min=2, min_open=True),
    help="Draw intensity errors from Student's t, not the normal.",
)
@click.option(
    "--signal-model",
    type=_PATH,
    help="Simulate from this saved model. `--set model=` analyses with another.",
)
def simulate(
    psms: tuple[Path, ...],
    spectra: Path,
    fasta: Path,
    assignments: tuple[str, ...],
    out: str,
    size: int | None,
    foreign_share: float,
    t_df: float | None,
    signal_model: Path | None,
) -> None:
    """Put simulated signal on your run's real noise, and check the error rates on it."""
    settings = _settings(fasta, assignments)
    _log_to_terminal()
    from msequip_plugin.validation import simulation

    design = simulation.Design(size, foreign_share, t_df, signal_model)
    click.echo(simulation.simulate(psms, spectra, out, settings, design))


@main.command()
@_search_options
@click.option("--entrapment", type=_PATH, required=True, help="The FASTA of a second repertoire.")
@click.option("--out", metavar="PREFIX", required=True, help="Results go to PREFIX.msequip.*")
@_percolator
@_mokapot
def entrap(
    psms: tuple[Path, ...],
    spectra: Path,
    fasta: Path,
    assignments: tuple[str, ...],
    entrapment: Path,
    out: str,
    percolator: tuple[Path, ...],
    mokapot: tuple[Path, ...],
) -> None:
    """Check error rates on your run, with a second repertoire as a trap.

    Other tools are checked too if their engine searched PREFIX.msequip.joint.fasta, which this
    command writes.
    """
    settings = _settings(fasta, assignments)
    _log_to_terminal()
    from msequip_plugin.validation import entrapment as trapping

    tools = _given(percolator=percolator, mokapot=mokapot)
    table = trapping.entrap(psms, spectra, entrapment, out, settings, tools)
    click.echo(
        f"{trapping.describe(table)}\nBins of local error are in {out}.msequip.entrapment.tsv"
    )


@main.command(context_settings={"ignore_unknown_options": True})
@click.argument(
    "arguments", nargs=-1, type=click.UNPROCESSED, metavar="-c CONFIG [ANY MS2RESCORE FLAG]"
)
def rescore(arguments: tuple[str, ...]) -> None:
    """Run MS²Rescore with the plugin.

    The config needs a block [ms2rescore.feature_generators.msequip] that names the `fasta`.
    """
    from msequip_plugin.host.rescoring import run_rescore

    click.echo(run_rescore(list(arguments)))


@main.command()
@click.option(
    "--out", type=_PATH, default="msequip-demo", show_default=True, help="A folder for its files."
)
def demo(out: Path) -> None:
    """Run MS²Rescore with the plugin on a simulated nanobody run, offline."""
    from msequip_plugin.host.demo import run_demo

    click.echo(run_demo(out))


@main.command()
def enable() -> None:
    """Make the stock `ms2rescore` command in this environment load the plugin."""
    from msequip_plugin.host import activation

    click.echo(activation.enable())


@main.command()
def disable() -> None:
    """Undo `msequip enable`."""
    from msequip_plugin.host import activation

    click.echo(activation.disable())
