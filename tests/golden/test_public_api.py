"""The API and the commands keep all that a release had. Run as a script, this prints a new pin.

A pin is a flat table of facts. An addition is a new fact, so only a removal or a change fails.
"""

import dataclasses
import inspect
import json
import tempfile
import typing
from pathlib import Path

import click
import numpy as np

import feederflex
from feederflex.coordinator.cli import cli

HERE = Path(__file__).parent
# Of these, only what docs/guides/own-algorithm.md names is public.
SITE = (
    *("name", "slots", "line", "children", "devices", "fixed", "v_min", "v_max", "utility"),
    *("power_scale", "voltage_scale", "depth", "subtree_size", "size_below", "best_effort"),
)
LINE = ("parent", "child", "r", "x", "gain")
DEVICES = ("__len__", "sizes", "fallback", "widest", "project")
NEIGHBOURS = ("send_up", "send_down", "from_parent", "from_children")
SCENARIO_PARTS = ("profiles", "feeder", "objective", "loads", "capacitors", "pv", "batteries")
# What `agent` returns for a bus takes a deployment to get, so test_stored_files.py checks that.
RETURN_OBJECTS = ("check", "experiment", "import_feeder", "reproduce", "verify", "water_level")
# Their default now depends on the scenario, as CHANGELOG.md says.
NEW_DEFAULTS = (
    *(f"{name}(algorithm)" for name in ("run", "operate", "deploy")),
    *(f"feederflex {name} --algorithm" for name in ("run", "operate", "deploy")),
    "Algorithm.prices_edges",  # now part of `supports`
    *("new(from_)", "feederflex new --from"),
)

witnessed = {}


class Witness(feederflex.Algorithm):
    """A plug-in that keeps what it is handed."""

    @staticmethod
    def fields(slots):
        return {}

    async def iterate(self, neighbours):
        witnessed[self.site.name] = self, neighbours
        await self.start(neighbours)
        return feederflex.Iterate(self.site.devices.widest(), np.zeros((2, self.site.slots)))


def parameters(path, function):
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = []
    for place, parameter in enumerate(found):
        fact = parameter.kind.name.lower()
        if parameter.kind < parameter.VAR_POSITIONAL:
            fact += f" {place}"
        if dataclasses.is_dataclass(parameter.default):  # its repr would grow with its fields
            fact += ", optional"
        elif parameter.default is not parameter.empty:
            fact += f", default {parameter.default!r}"
        elif parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            required.append(parameter.name)
        yield f"{path}({parameter.name})", fact
    yield f"{path} requires", sorted(required)


def members(path, owner, names=None):
    """Of a class or an instance. A field may become a property, so both are attributes."""
    fields = [f.name for f in dataclasses.fields(owner)] if dataclasses.is_dataclass(owner) else []
    for name in names or [n for n in (*fields, *dir(owner)) if not n.startswith("_")]:
        if name not in fields and not hasattr(owner, name):
            continue
        member = getattr(owner, name, None)
        if inspect.isfunction(member) or inspect.ismethod(member):
            yield f"{path}.{name}", "method"
            yield from parameters(f"{path}.{name}", member)
        else:
            yield f"{path}.{name}", "attribute"


def element(owner, field):
    """The class of the items in one of a dataclass's lists."""
    return typing.get_args(typing.get_type_hints(owner)[field])[0]


def names():
    for name in feederflex.__all__:
        found = getattr(feederflex, name)
        yield name, "class" if inspect.isclass(found) else "function"
        if name not in ("InputError", "Neighbours", "Site"):  # users do not construct these
            yield from parameters(name, found)
    for name in ("InputError", "Interrupted", "Iterate"):
        for base in getattr(feederflex, name).__mro__:
            if base.__module__ == "builtins":
                yield f"{name} is a {base.__name__}", True
    yield "__version__", type(feederflex.__version__).__name__


def returned_objects(result):
    yield from members("Result", result)
    yield from members("Interrupted", feederflex.Interrupted(result), ["result"])
    yield from members("Dispatcher", feederflex.Dispatcher(result))
    yield from members("Scenario", result.scenario)
    for name in SCENARIO_PARTS:
        part = getattr(result.scenario, name)
        yield from members(f"Scenario.{name}", part[0] if isinstance(part, tuple) else part)
    yield from members("Scenario.feeder.lines", result.scenario.feeder.lines[0])
    # By annotation, since some of these take minutes to call.
    classes = {
        name: inspect.signature(getattr(feederflex, name)).return_annotation
        for name in RETURN_OBJECTS
    }
    for name, returned in classes.items():
        yield from members(f"{name}()", returned)
    yield from members("verify().checks", element(classes["verify"], "checks"))
    yield from members("reproduce().claims", element(classes["reproduce"], "claims"))


def plug_in_interface(scenario, out):
    feederflex.run(
        scenario, algorithm=f"{__name__}:Witness", runtime="sim", max_iterations=1, out=out
    )
    (algorithm, neighbours), (substation, _) = witnessed["school"], witnessed["grid"]
    yield from members("Algorithm", feederflex.Algorithm)
    yield from members("Algorithm", algorithm, ["site"])
    yield "Algorithm must define", sorted(feederflex.Algorithm.__abstractmethods__)
    yield "Algorithm.sweeps default", feederflex.Algorithm.sweeps
    yield from members("Iterate", feederflex.Iterate, feederflex.Iterate._fields)
    yield from members("Neighbours", feederflex.Neighbours, NEIGHBOURS)
    yield from members("neighbours", neighbours, NEIGHBOURS)
    yield from members("Site", algorithm.site, SITE)
    yield from members("Site.line", algorithm.site.line, LINE)
    yield from members("Site.children", algorithm.site.children[0], LINE)
    yield from members("Site.devices", algorithm.site.devices, DEVICES)
    yield from members("Site.utility", substation.site.utility, ["nearest"])


def commands(path, command, parent=None):
    context = click.Context(command, parent, **command.context_settings)
    yield path, "command"
    required, place = [], 0
    for parameter in command.get_params(context):
        info = parameter.to_info_dict()
        if isinstance(parameter, click.Argument):  # users never type an argument's name
            spellings, place = [f"argument {place}"], place + 1
        else:
            spellings = parameter.opts + parameter.secondary_opts
        if info.get("is_flag"):
            fact = f"flag, default {bool(info['default'])}"
        else:
            default = None if info["default"] == () else info["default"]
            fact = f"{info['nargs']} {info['type']['name']}, default {default!r}"
        for spelling in spellings:
            yield f"{path} {spelling}", fact + ", repeats" * info["multiple"]
            for choice in info["type"].get("choices", ()):
                yield f"{path} {spelling} {choice}", "choice"
        if parameter.required:
            required.append(max(spellings, key=len))
    yield f"{path} requires", sorted(required)
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            yield from commands(f"{path} {name}", command.get_command(context, name), context)


def facts(scratch):
    result = feederflex.read_run(HERE / "format-1/runs/finished")
    return {
        **dict(names()),
        **dict(returned_objects(result)),
        **dict(plug_in_interface(result.scenario, scratch / "run")),
        **dict(commands("feederflex", cli)),
    }


def test_nothing_that_was_released_is_removed_or_changed(tmp_path):
    now = facts(tmp_path)
    pins = sorted(HERE.glob("public-api-*.json"))
    assert pins
    broken = [
        f"{pin.name}: {key}: was {fact!r}, is {now.get(key, 'gone')!r}"
        for pin in pins
        for key, fact in json.loads(pin.read_text()).items()
        if now.get(key) != fact and key not in NEW_DEFAULTS
    ]
    assert not broken, "\n".join(broken)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(facts(Path(folder)), indent=2, sort_keys=True))
