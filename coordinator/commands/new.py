import shlex
from typing import Any

import click

import feederflex
from feederflex.coordinator.commands import _shared as shared


@click.command("new")
@shared.folder
@click.option(
    "--from",
    "from_",
    metavar="SCENARIO",
    help="The scenario to copy: a file, a built-in name or synthetic:N.  "
    "[default: ieee37, under AC flow]",
)
@shared.set_
@click.option("--force", is_flag=True, help="Replace the folder's scenario.toml and profiles.csv.")
def command(folder: str, **options: Any) -> None:
    """Write a commented scenario to edit."""
    from feederflex.scenarios.format.comments import AC_HINT

    written = feederflex.new(folder, **options)
    path = shlex.quote(str(written))
    click.echo(f"Wrote {path} and its profiles.csv. Edit them, then:")
    click.echo(f"  feederflex check {path}\n  feederflex run {path}")
    if feederflex.load(written).feeder.power_flow != "ac":
        click.echo(f"\n{AC_HINT}")
