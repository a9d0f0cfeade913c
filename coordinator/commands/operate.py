from typing import Any

import click

from feederflex.coordinator import api
from feederflex.coordinator.commands import _shared as shared


@click.command("operate", cls=shared.TracingCommand, epilog=shared.SCENARIOS)
@shared.scenario
@shared.set_
@shared.out
@shared.declared_options("operate")
@shared.faults
@shared.live
@shared.force
@shared.as_json
@shared.quiet
def command(scenario: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Find the band, and deliver it slot by slot.

    A plant applies the agents' set-points to the true profiles, with AC flow. The plans use AC
    flow too, unless --set says otherwise.
    """
    shared.conclude(lambda: api.operate(scenario, progress=not quiet, **options), as_json)
