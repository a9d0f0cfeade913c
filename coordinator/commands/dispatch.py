import click

import feederflex
from feederflex.coordinator.commands import _shared as shared


@click.command("dispatch")
@shared.folder
@click.argument("request", metavar="[REQUEST.csv]", required=False)
@click.option(
    "--out",
    metavar="FILE",
    required=True,
    help="Where the set-points go: a .csv table, or a .dss script to run after the master file.",
)
@click.option(
    "--master",
    metavar="FILE.dss",
    help="The master file that the script is checked against. A balanced run needs it.",
)
@click.option(
    "--actual",
    metavar="FILE",
    help="For a firm band: a table of the profiles on a day within its ranges.",
)
@shared.force
def command(
    folder: str, request: str | None, out: str, master: str | None, actual: str | None, force: bool
) -> None:
    """Turn a request inside a run's band into devices' set-points.

    REQUEST.csv has the columns slot or time, and p_kw: the power towards the transmission grid,
    for some slots or all of them. Earlier slots with no row keep nearest to the uncontrolled power,
    as a script's whole day does with no request. For reserve products, activation
    may replace p_kw.
    """
    table = feederflex.dispatch(folder, request, out=out, force=force, master=master, actual=actual)
    devices, slots = len(set(table["device"])), len(set(table["slot"].tolist()))
    click.echo(
        f"{out}: set-points for {devices:,} device{'s' * (devices != 1)} "
        f"in {slots:,} slot{'s' * (slots != 1)}"
    )
