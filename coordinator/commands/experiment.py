import sys
from typing import Any

import click

import feederflex
from feederflex.coordinator.commands import _shared as shared


@click.command("experiment")
@click.argument("file")
@click.option("--out", metavar="DIR", required=True, help="The experiment's folder.")
@click.option(
    "--jobs",
    type=int,
    metavar="N",
    help="Runs at once.  [default: one per core in sim, and one in all on real processes]",
)
@click.option("--scheduler", metavar="ADDRESS", help="Use the workers of a running Dask cluster.")
@shared.force
@shared.quiet
def command(file: str, out: str, quiet: bool, **options: Any) -> None:
    """Sweep scenarios, algorithms, faults and seeds from one file.

    Writes results.csv, with a row for each run, and plots. After an interruption, the same
    command carries on. It exits 0 once every run has its row, whatever their statuses.
    """
    try:
        done = feederflex.experiment(file, out, progress=not quiet, **options)
    except KeyboardInterrupt as interrupt:
        again = "the same command without --force" if options["force"] else "the same command"
        kept = f"{interrupt}; " if interrupt.args else ""
        click.echo(f"interrupted: {kept}{again} carries on", err=True)
        sys.exit(shared.EXIT_CODES["interrupted"])
    click.echo(done)
    click.echo(f"Table  {done.folder / 'results.csv'}, and summary.csv, .md and .tex")
    click.echo(f"Plots  {done.folder / 'plots'}")
