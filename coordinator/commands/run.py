from typing import Any

import click

from feederflex.coordinator import api
from feederflex.coordinator.commands import _shared as shared


@click.command("run", cls=shared.TracingCommand, epilog=shared.SCENARIOS)
@shared.scenario
@shared.set_
@shared.out
@shared.declared_options("run")
@shared.faults
@shared.live
@shared.force
@shared.as_json
@shared.quiet
def command(scenario: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Find the widest band with one agent per bus."""
    shared.conclude(lambda: api.run(scenario, progress=not quiet, **options), as_json)
