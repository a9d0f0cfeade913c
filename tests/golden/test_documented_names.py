"""Every name and flag in documented.toml exists. The docs' examples test what they do."""

import dataclasses
import inspect
import operator
import tomllib
import typing
from pathlib import Path

import click
import numpy as np
import pytest

import feederflex
from feederflex.coordinator.cli import cli

HERE = Path(__file__).parent
DOCUMENTED = tomllib.loads((HERE / "documented.toml").read_text())

algorithms_by_bus = {}


class Witness(feederflex.Algorithm):
    """A plug-in that lets the test see what it is given."""

    @staticmethod
    def fields(slots):
        return {}

    async def iterate(self, neighbours):
        algorithms_by_bus[self.site.name] = self
        return feederflex.Iterate(self.site.devices.widest(), np.zeros((2, self.site.slots)))


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    """An instance of each class whose attributes are not all declared in the class."""
    result = feederflex.read_run(HERE / "format-1/runs/finished")
    out = tmp_path_factory.mktemp("witness")
    name = f"{__name__}:Witness"
    feederflex.run(result.scenario, algorithm=name, runtime="sim", max_iterations=1, out=out)
    return {
        "Algorithm": algorithms_by_bus["school"],
        "Site": algorithms_by_bus["school"].site,
        "Site.utility": algorithms_by_bus["grid"].site.utility,
        "Scenario": result.scenario,
        "Result": result,
        "Interrupted": feederflex.Interrupted(result),
        "Dispatcher": feederflex.Dispatcher(result),
    }


def owner_of(path, examples):
    """Return the instance or class that a key of [attributes] stands for."""
    if path in examples:
        return examples[path]
    if path.endswith("()"):  # by annotation, since some of these take minutes to call
        return typing.get_type_hints(getattr(feederflex, path.removesuffix("()")))["return"]
    if "." not in path:
        return getattr(feederflex, path)
    parent_path, _, name = path.rpartition(".")
    parent = owner_of(parent_path, examples)
    if inspect.isclass(parent):
        return typing.get_args(typing.get_type_hints(parent)[name])[0]
    part = getattr(parent, name)
    return part[0] if isinstance(part, tuple | list) else part


def test_the_public_names_are_the_documented_ones():
    assert feederflex.__all__ == DOCUMENTED["names"]


def test_each_function_takes_its_documented_arguments():
    for name, arguments in DOCUMENTED["arguments"].items():
        parameters = inspect.signature(operator.attrgetter(name)(feederflex)).parameters
        assert set(arguments) <= set(parameters), name


def test_each_object_has_its_documented_attributes(examples):
    for path, attributes in DOCUMENTED["attributes"].items():
        owner = owner_of(path, examples)
        present = set(dir(owner))
        if dataclasses.is_dataclass(owner):
            present |= {field.name for field in dataclasses.fields(owner)}
        assert set(attributes) <= present, path


def test_each_command_takes_its_documented_flags():
    for name, flags in DOCUMENTED["flags"].items():
        parameters = cli.get_command(click.Context(cli), name).params
        present = {flag for p in parameters for flag in (*p.opts, *p.secondary_opts)}
        assert set(flags) <= present, name
