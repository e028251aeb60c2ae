"""The `msequip` command. Each subcommand imports what it needs, so that `--help` is instant."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from msequip_plugin.errors import MsequipError, SettingsError

Command = TypeVar("Command", bound=Callable[..., Any])

_PATH = click.Path(path_type=Path)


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
def main() -> None:
    """True error rates for near-identical peptides."""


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


def _settings(fasta: Path, assignments: tuple[str, ...]) -> dict[str, Any]:
    """The checked `--set` values. A mistake is reported before the slow imports."""
    from msequip_plugin.settings import load_settings, parse_assignments

    values = parse_assignments(assignments)
    if "fasta" in values:
        raise SettingsError("Give the FASTA with --fasta, not with --set.")
    load_settings({**values, "fasta": fasta}, "--set")
    return values


def _log_to_terminal() -> None:
    logger = logging.getLogger("msequip_plugin")
    if not logger.handlers:
        handler = logging.StreamHandler()
        handler.setFormatter(
            logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%H:%M:%S")
        )
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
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
    from msequip_plugin import job
    from msequip_plugin.output.summary import in_words

    results = job.score(psms, spectra, fasta, out, report=not no_report, **settings)
    click.echo(f"{in_words(results.summary)}\nResults: {out}.msequip.*")


@main.command()
@_search_options
@click.option("--out", type=_PATH, required=True, metavar="FILE", help="The model to write.")
def train(
    psms: tuple[Path, ...], spectra: Path, fasta: Path, assignments: tuple[str, ...], out: Path
) -> None:
    """Fit a model to some runs, for the `model` setting to reuse on others."""
    from msequip_plugin.settings import load_settings

    settings = load_settings({**_settings(fasta, assignments), "fasta": fasta})
    _log_to_terminal()
    from msequip_plugin import job

    click.echo(f"Fitted to {job.train(psms, spectra, out, settings):,} PSMs. Model: {out}")


@main.command()
@click.argument("prefix")
@click.option("--percolator", type=_PATH, multiple=True, help="Percolator's PSMs: tab or XML.")
@click.option("--mokapot", type=_PATH, multiple=True, help="mokapot's PSMs, or MS²Rescore's table.")
def compare(prefix: str, percolator: tuple[Path, ...], mokapot: tuple[Path, ...]) -> None:
    """Put other tools' results beside ours, in the files under PREFIX."""
    if not percolator and not mokapot:
        raise click.UsageError("Give --percolator, --mokapot or both.")
    _log_to_terminal()
    from msequip_plugin import job
    from msequip_plugin.output.summary import in_words

    given = {"percolator": percolator, "mokapot": mokapot}
    results = job.compare(prefix, {tool: paths for tool, paths in given.items() if paths})
    click.echo(in_words(results.summary))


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
