"""Options and endings that several subcommands have in common."""

import json
import sys
from collections.abc import Callable
from typing import Any, Literal, NoReturn, get_args, get_origin

import click

import feederflex
from feederflex.agents.options import Command
from feederflex.coordinator.api import Interrupted
from feederflex.coordinator.settings.options import Declared, options_of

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
quiet = click.option("--quiet", is_flag=True, help="Show no progress.")
faults = click.option(
    "--faults",
    metavar="FILE",
    help="A fault plan: a file, or lossy, storm, fibre, lte, flaky, plc, plc-shared or mesh.",
)
live = click.option("--live", is_flag=True, help="Watch the agents, and break them, in a browser.")


def declared_options(command: Command) -> Decorator:
    """Give a command the flag of each option that is declared for it in `Settings`."""

    def add_flags(function: Any) -> Any:
        for declared in reversed(options_of(command)):
            function = _flag(declared, command)(function)
        return function

    return add_flags


def _flag(declared: Declared, command: Command) -> Decorator:
    option, kind = declared.option, declared.value_type
    details: dict[str, Any] = {
        "metavar": option.metavar,
        "help": option.help if isinstance(option.help, str) else option.help[command],
    }
    if kind is bool:
        details["is_flag"] = True
    elif declared.command_default is not None:
        details["default"] = declared.command_default
    if kind in (int, float):
        details["type"] = kind
    elif get_origin(kind) is Literal:
        details["type"] = click.Choice(get_args(kind))
    elif get_origin(kind) is dict:
        details["multiple"] = True
    return click.option(declared.flag, **details)


class TracingCommand(click.Command):
    """A command whose flag `--trace` may be followed by the word `values`.

    Click's own optional values will not do: `--trace ieee37` would swallow the scenario.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.params.append(click.Option(["--trace-values"], is_flag=True, hidden=True))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words: list[str] = []
        for word in args:
            if word == "values" and words[-1:] == ["--trace"]:
                words[-1] = "--trace-values"
            elif word == "--trace=values":
                words.append("--trace-values")
            else:
                words.append(word)
        rest = super().parse_args(ctx, words)
        if ctx.params.pop("trace_values", False):
            ctx.params["trace"] = "values"
        return rest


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
