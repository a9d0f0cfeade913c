import click

import feederflex
from feederflex.coordinator.commands import _shared as shared


@click.command("dispatch")
@shared.folder
@click.argument("request", metavar="REQUEST.csv")
@click.option("--out", metavar="FILE.csv", required=True, help="Where the set-points go.")
@shared.force
def command(folder: str, request: str, out: str, force: bool) -> None:
    """Turn a request inside a run's band into devices' set-points.

    REQUEST.csv has the columns slot or time, and p_kw: the power towards the transmission grid,
    for some slots or all of them. Earlier slots with no row keep nearest to the uncontrolled power.
    For reserve products, activation may replace p_kw.
    """
    table = feederflex.dispatch(folder, request, out=out, force=force)
    devices, slots = len(set(table["device"])), len(set(table["slot"].tolist()))
    click.echo(
        f"{out}: set-points for {devices:,} device{'s' * (devices != 1)} "
        f"in {slots:,} slot{'s' * (slots != 1)}"
    )
