from typing import Any

import click

from feederflex.coordinator import api
from feederflex.coordinator.commands import _shared as shared


@click.command("resume")
@shared.folder
@shared.declared_options("resume")
@shared.as_json
@shared.quiet
def command(folder: str, as_json: bool, quiet: bool, **options: Any) -> None:
    """Finish a run that was interrupted, or whose launcher died."""
    shared.conclude(lambda: api.resume(folder, progress=not quiet, **options), as_json)
