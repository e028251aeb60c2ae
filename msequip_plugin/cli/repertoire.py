"""`msequip repertoire`."""

import gzip
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO

import click

from msequip_plugin.cli.options import PATH, log_to_terminal
from msequip_plugin.errors import InputError

_GZIP_LEVEL = 6  # gzip's own default. Python's 9 is several times slower on DNA.


@click.command()
@click.argument("inputs", type=PATH, nargs=-1, required=True, metavar="INPUT...")
@click.option("--out", type=PATH, required=True, metavar="FASTA", help="The proteins to write.")
@click.option(
    "--min-reads",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    help="Leave out sequences with fewer reads.",
)
def repertoire(inputs: tuple[Path, ...], out: Path, min_reads: int) -> None:
    """Turn sequenced antibodies into a FASTA to search.

    Each INPUT is FASTA or FASTQ of merged reads, an AIRR table or a MiXCR export. Reads are
    translated and trimmed to the variable domain, and equal ones are merged and counted. A table
    beside the FASTA leads from each clone back to its chain, DNA and cells.
    """
    is_packed = out.suffix == ".gz"
    stem = Path(out.stem).stem if is_packed else out.stem
    table = out.parent / f"{stem}.msequip.clones.tsv{'.gz' if is_packed else ''}"
    for written in (out, table):
        if written.exists() and any(path.exists() and written.samefile(path) for path in inputs):
            raise InputError(f"{written} is one of the inputs. Give --out another name.")
    log_to_terminal()
    from msequip_plugin.inputs.sequencing.clones import merge_reads
    from msequip_plugin.inputs.sequencing.origins import COLUMNS, Origins
    from msequip_plugin.results.files import prepare_folder, row_lines, write_together

    prepare_folder(out)
    prepare_folder(table)
    try:
        with closing(Origins()) as origins:
            clones = merge_reads(inputs, min_reads, origins)
            rows = chain([COLUMNS], origins.rows(clones.ranked))
            write_together(
                {
                    out: partial(_write, clones.fasta_lines(), is_packed),
                    table: partial(_write, row_lines(rows), is_packed),
                }
            )
    except MemoryError:
        raise InputError(
            "Out of memory. Give fewer files at once, or use a larger machine."
        ) from None
    except sqlite3.OperationalError as error:
        raise InputError(
            f"{table} cannot be made in the temporary folder ({error}). Free some space, or set "
            "TMPDIR to another folder."
        ) from None
    click.echo(f"{clones.in_words()}\nFASTA: {out}\nClones: {table}")


def _write(lines: Iterator[bytes], is_packed: bool, file: IO[bytes]) -> None:
    if is_packed:
        with gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) as packer:
            packer.writelines(lines)
    else:
        file.writelines(lines)
