"""Options and endings that several subcommands have in common."""

import json
import sys
from collections.abc import Callable
from functools import reduce
from typing import Any, NoReturn

import click

import feederflex
from feederflex.agents.defaults import MAX_ITERATIONS, MOST_SEPARATE_BUSES, TOLERANCE
from feederflex.coordinator.api import Interrupted

Decorator = Callable[[Any], Any]

BAD_INPUT = 2
EXIT_CODES = {
    "converged": 0,
    "degraded": 0,
    "safe": 0,
    "infeasible": 3,
    "not-converged": 4,
    "failed": 5,
    "interrupted": 130,
}

SCENARIOS = """\b
SCENARIO is a file, or one of ieee37 (the default), ieee37-tight,
ieee37-half-pv, ieee37-big-battery, ieee37-cloudy, ieee37-homes and
synthetic:N."""

scenario = click.argument("scenario", default="ieee37")
folder = click.argument("folder", metavar="DIR")
set_ = click.option(
    "--set",
    metavar="KEY=VALUE",
    multiple=True,
    help="Change the scenario, as in feeder.v_max_pu=1.01. May be repeated.",
)
out = click.option("--out", metavar="DIR", help="The run folder.  [default: a new one in runs/]")
force = click.option("--force", is_flag=True, help="Replace an earlier result.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Use the workers of a running Dask cluster."
)
anytime = click.option(
    "--anytime",
    is_flag=True,
    help="At a limit or on Ctrl-C, report the widest band so far that meets every limit.",
)
values = click.option(
    "--values", is_flag=True, help="Write values.csv: what a little more of each limit is worth."
)
quiet = click.option("--quiet", is_flag=True, help="Show no progress.")


class Tracing(click.Command):
    """An option with an optional value would take the scenario in `--trace ieee37`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words: list[str] = []
        for word in args:
            if word == "values" and words[-1:] == ["--trace"]:
                word = f"{words.pop()}=values"
            words.append("--trace-values" if word == "--trace=values" else word)
        rest = super().parse_args(ctx, words)
        if ctx.params.pop("trace_values", False):
            ctx.params["trace"] = "values"
        return rest


def _together(*options: Decorator) -> Decorator:
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


agents = _together(
    click.option(
        "--algorithm",
        metavar="NAME",
        help="pcpm, pcpm-split, admm (the fastest), async, or your own as FILE.py:NAME or "
        "MODULE:NAME.  [default: pcpm under linear flow, and else admm]",
    ),
    click.option(
        "--param",
        metavar="KEY=VALUE",
        multiple=True,
        help="Tune the algorithm: mu and eta are the paper's single steps.",
    ),
    click.option(
        "--runtime",
        type=click.Choice(["processes", "sim"]),
        default="processes",
        help="A process for each bus, or all agents in this one, in virtual time.",
    ),
    click.option(
        "--local-solver",
        type=click.Choice(["direct", "cvxpy"]),
        default="direct",
        help="Projections, or their slow reference.",
    ),
    click.option(
        "--encoding",
        type=click.Choice(["float64", "float32", "delta8", "lazy8"]),
        default="float64",
        help="How an iteration's numbers travel.",
    ),
    click.option(
        "--processes",
        type=int,
        metavar="N",
        help=f"Share the agents among N processes.  [default: one for each bus, or beyond "
        f"{MOST_SEPARATE_BUSES} buses one for each core]",
    ),
    click.option(
        "--faults",
        metavar="FILE",
        help="A fault plan: a file, or lossy, storm, fibre, lte, flaky, plc, plc-shared or mesh.",
    ),
    click.option("--seed", type=int, default=0, help="Seeds the faults, and random requests."),
    click.option("--max-iterations", type=int, default=MAX_ITERATIONS, help="When to give up."),
    click.option(
        "--tolerance",
        type=float,
        default=TOLERANCE,
        help="The relative gap in width to prove. Under the quadratic utility, a twentieth of it "
        "is proved of the utility. 0 runs exactly --max-iterations.",
    ),
)
watching = _together(
    click.option(
        "--trace", is_flag=True, help="Record every message; `--trace values` also its arrays."
    ),
    click.option("--trace-values", is_flag=True, hidden=True),
    click.option("--report", is_flag=True, help="Also write report.html."),
    click.option("--live", is_flag=True, help="Watch the agents, and break them, in a browser."),
)


def conclude(solve: Callable[[], "feederflex.Result"], as_json: bool) -> NoReturn:
    """Print a result, and exit with its status's code."""
    try:
        result = solve()
    except Interrupted as interrupted:
        result = interrupted.result
    from feederflex.coordinator.report.text import describe

    if as_json:
        click.echo(json.dumps(result.summary | {"folder": str(result.folder)}, indent=2))
    else:
        click.echo(describe(result))
    code = EXIT_CODES[result.status]
    if code and (as_json or not sys.stdout.isatty()):  # a log of errors alone still says why
        click.echo(f"{result.status}: {result.reason}", err=True)
    if server := sys.modules.get("feederflex.coordinator.live.server"):
        server.linger(is_over=result.status == "interrupted")
    sys.exit(code)
