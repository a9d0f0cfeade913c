import shlex
from typing import Any

import click

import feederflex
from feederflex.coordinator.commands import _shared as shared

_WHERE = "N|N%|TABLE"


@click.command("import")
@click.argument("file")
@click.option("--out", metavar="SCENARIO.toml", required=True, help="The scenario to write.")
@click.option(
    "--substation", metavar="BUS", help="One of several sources, or a bus to cut the feeder at."
)
@click.option("--pv", metavar=_WHERE, default="0", help="Add PV at buses that have a load.")
@click.option("--batteries", metavar=_WHERE, default="0", help="Add batteries likewise.")
@click.option("--flexible-loads", metavar=_WHERE, default="0", help="Let these buses' loads fall.")
@click.option("--seed", type=int, default=0, help="Draws the buses.")
@click.option(
    "--profiles",
    type=click.Choice(["clear", "cloudy"]),
    help="Attach a shipped day.  [default: the file's own profiles, or constant loads]",
)
@click.option("--day", metavar="YYYY-MM-DD", help="The day to take from the file's own profiles.")
@click.option("--balanced", is_flag=True, help="Merge the phases into a balanced equivalent.")
@shared.set_
@shared.force
def command(file: str, **options: Any) -> None:
    """Make a scenario from a MATPOWER, OpenDSS or pandapower file."""
    from feederflex.scenarios.format.comments import AC_HINT

    imported = feederflex.import_feeder(file, **options)
    click.echo("\n".join(imported.summary))
    click.echo("\nApproximated or left out (the scenario's comments list them in full):")
    click.echo("\n".join(f"  - {note}" for note in imported.notes))
    for warning in imported.warnings:
        click.echo(f"\nWarning: {warning}")
    if imported.scenario.feeder.power_flow != "ac":
        click.echo(f"\n{AC_HINT}")
    click.echo(f"\nNext: feederflex run {shlex.quote(str(imported.path))}")
