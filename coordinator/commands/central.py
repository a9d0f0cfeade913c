from typing import Any

import click

from feederflex.coordinator import api
from feederflex.coordinator.commands import _shared as shared


@click.command("central", epilog=shared.SCENARIOS)
@shared.scenario
@shared.set_
@shared.out
@shared.declared_options("central")
@shared.force
@shared.as_json
@click.option(
    "--quiet", is_flag=True, expose_value=False, help="As for `run`; `central` shows no progress."
)
def command(scenario: str, as_json: bool, **options: Any) -> None:
    """Solve the same problem centrally, as a baseline."""
    shared.conclude(lambda: api.central(scenario, **options), as_json)
