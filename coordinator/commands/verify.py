from __future__ import annotations

import json
import sys
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

import feederflex
from feederflex.coordinator.commands import _shared as shared

if TYPE_CHECKING:
    from feederflex.coordinator.analysis.verification import Verification

FOUND_A_FAULT = 1
_VERDICTS = {True: "ok", False: "FAILED", None: "skipped"}


@click.command("verify")
@shared.folder
@click.option(
    "--central/--no-central",
    default=None,
    help="Always solve centrally, or skip the optimum. By default the run's certificate is tried.",
)
@click.option("--write/--no-write", default=True, help="Save ac.csv and ac_buses.csv in DIR.")
@click.option("--seed", type=int, default=0, help="Seeds the random requests.")
@click.option(
    "--against",
    metavar="FILE",
    help="Also replay the band in this OpenDSS script or pandapower file, with that tool itself.",
)
@shared.as_json
@shared.quiet
def command(
    folder: str,
    central: bool | None,
    write: bool,
    seed: int,
    against: str | None,
    as_json: bool,
    quiet: bool,
) -> None:
    """Recheck a run from its files, and by an exact AC power flow.

    A fault exits with 1. For a linear run, an AC breach of a limit is only a warning. A breach
    in the file of --against is always a fault.
    """
    found = feederflex.verify(
        folder, central=central, write=write, seed=seed, progress=not quiet, against=against
    )
    click.echo(json.dumps(found.summary, indent=2) if as_json else "\n".join(_described(found)))
    # Whoever sends the output to a file or a program still sees these.
    if as_json or not sys.stdout.isatty():
        for label, lines in (("FAILED", found.faults), ("WARNING", found.warnings)):
            for line in lines:
                click.echo(f"{label}: {line}", err=True)
    sys.exit(0 if found.passed else FOUND_A_FAULT)


def _described(found: Verification) -> Iterator[str]:
    for check in found.checks:
        line = _wrapped(f"{_VERDICTS[check.passed]:<9}{check.name:<12}", check.detail)
        yield click.style(line, fg="red", bold=True) if check.passed is False else line
    if (ac := found.ac_figures).get("geomean_width_kw") is not None:
        yield "\nBy the exact AC power flow, on both trajectories"
        yield f"Width      {ac['geomean_width_kw']:,.2f} kW at the substation's meter"
        yield f"Losses     up to {ac['peak_loss_kw']:,.1f} kW{found.losses_remark}"
        voltages = f"Voltages   {ac['v_min_pu']:.4f} to {ac['v_max_pu']:.4f} pu"
        if ac["voltage_error_pu"] is not None:
            voltages += f", up to {ac['voltage_error_pu']:.4f} pu from the linear model's"
        yield voltages
    if found.against:
        yield from _replayed(found.against)
    for warning in found.warnings:
        yield "\n" + click.style(_wrapped("WARNING  ", warning), fg="yellow", bold=True)
    if found.advice:
        yield f"{'':9}{found.advice}"
    verdict = "passed" if found.passed else "FAILED"
    if count := len(found.warnings):
        verdict += f", with {count} WARNING{'S' * (count > 1)} above"
    yield f"\n{found.folder}: {verdict}"


def _replayed(figures: dict[str, Any]) -> Iterator[str]:
    yield f"\nBy {figures['tool']} itself, on {figures['file']}"
    if figures["v_min_pu"] is not None:
        yield f"Lowest     {figures['v_min_pu']:.4f} pu at {figures['v_min_at']}"
        yield f"Highest    {figures['v_max_pu']:.4f} pu at {figures['v_max_at']}"
    if figures["loading"] is not None:
        yield f"Loading    {figures['loading']:.1%} of its rating in {figures['loading_at']}"
    held_kw, at_work_kw = figures["held_meter_error_kw"], figures["meter_error_kw"]
    if held_kw is not None:
        yield f"Meter      within {held_kw:,.3f} kW of each request with the taps held"
    if at_work_kw is not None and at_work_kw != held_kw:
        label = "Meter" if held_kw is None else ""
        yield f"{label:<11}within {at_work_kw:,.3f} kW with the controls at work"
    if (error_pu := figures["voltage_error_pu"]) is not None:
        yield f"Voltages   within {error_pu:.6f} pu of the run's, with the taps held"


def _wrapped(label: str, text: str) -> str:
    lines = textwrap.wrap(text, 100 - len(label), break_long_words=False, break_on_hyphens=False)
    return label + f"\n{' ' * len(label)}".join(lines)
