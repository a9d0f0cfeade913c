import shlex
from pathlib import Path
from typing import Any

import click

from feederflex.coordinator.commands import _shared as shared
from feederflex.coordinator.deployment import api


@click.command("deploy", epilog=shared.SCENARIOS)
@shared.scenario
@shared.set_
@click.option("--out", metavar="DIR", required=True, help="Where the folders go.")
@shared.declared_options("deploy")
@shared.faults
@click.option(
    "--hosts",
    metavar="FILE",
    help="A CSV file of bus, host and port, with a row for the collector.  [default: this machine]",
)
@click.option(
    "--wait-s",
    type=float,
    default=api.WAIT_S,
    help="How many seconds an agent waits for a neighbour to start.",
)
@click.option("--force", is_flag=True, help="Replace an earlier deployment, and its result.")
def command(scenario: str, out: str, **options: Any) -> None:
    """Write a folder for each bus, for machines or containers.

    Each holds only that bus's data, its key and its neighbours' addresses. `feederflex agent`
    runs one.
    """
    from feederflex.coordinator.deployment.compose import COMPOSE_FILE

    files = api.deploy(scenario, out=out, **options)
    click.echo(
        f"Wrote {len(files) - 1:,} buses' folders, the collector's and a Compose file in {out}\n"
        "Start each folder's agent on its machine, in any order, as in\n"
        f"  feederflex agent {shlex.quote(str(files[1]))}\n"
        f"The collector leaves the result in {Path(files[0].parent, 'run')}"
    )
    if (owner := files[0].stat().st_uid) != Path(out, COMPOSE_FILE).stat().st_uid:
        click.echo(f"The folders and their keys belong to user {owner}, who runs the containers")
