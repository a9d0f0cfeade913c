from typing import Any

import click

from feederflex.agents.defaults import SLOT_SECONDS
from feederflex.coordinator import api
from feederflex.coordinator.commands import _shared as shared


@click.command("operate", cls=shared.Tracing, epilog=shared.SCENARIOS)
@shared.scenario
@shared.set_
@shared.out
@click.option(
    "--requests",
    metavar="FILE",
    default="random",
    help="A table of p_kw or share by slot; or random, upper, lower or middle.",
)
@click.option(
    "--actual", metavar="FILE", help="The true profiles where they differ, or a true scenario."
)
@click.option(
    "--replan-every", type=int, metavar="N", help="Find the band for the rest again every N slots."
)
@click.option(
    "--time-limit",
    type=float,
    metavar="SECONDS",
    help="For each such plan. A late one leaves the old one in force.",
)
@click.option(
    "--slot-seconds",
    type=float,
    metavar="SECONDS",
    default=SLOT_SECONDS,
    help="How long a slot waits for a bus that is late.",
)
@shared.agents
@shared.watching
@shared.force
@shared.as_json
@shared.quiet
def command(scenario: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Find the band, and deliver it slot by slot.

    A plant applies the agents' set-points to the true profiles, with AC flow. The plans use AC
    flow too, unless --set says otherwise.
    """
    shared.conclude(lambda: api.operate(scenario, progress=not quiet, **options), as_json)
