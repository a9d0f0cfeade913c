"""Each option is declared once, and the commands and Python functions agree with that."""

import dataclasses
import inspect
import subprocess
import sys

import click
import pytest

import feederflex
from feederflex.agents.options import AgentOptions
from feederflex.coordinator.cli import cli
from feederflex.coordinator.settings import checking
from feederflex.coordinator.settings.options import OPTIONS, Settings, options_of
from feederflex.protocol.faults import Plan
from tests.support.feeder_with_every_device import HAMLET

COMMANDS = ["run", "operate", "deploy", "central", "resume"]
KEYWORDS = {declared.keyword for declared in OPTIONS.values()}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_function_and_its_command_have_the_declared_options(command):
    defaults = {declared.keyword: declared.command_default for declared in options_of(command)}
    parameters = inspect.signature(getattr(feederflex, command)).parameters
    assert {name: p.default for name, p in parameters.items() if name in KEYWORDS} == defaults
    flags = cli.get_command(click.Context(cli), command).params
    assert {flag.name for flag in flags if not getattr(flag, "hidden", False)} & KEYWORDS == set(
        defaults
    )


@pytest.mark.parametrize("command", COMMANDS)
def test_a_function_passes_each_option_on_to_be_checked(command, tmp_path, monkeypatch):
    def refuse(options, *_):
        raise LookupError(options)

    monkeypatch.setattr(checking, "check_arguments", refuse)
    monkeypatch.setattr(checking, "check_each", refuse)
    given = {declared.keyword: f"some {declared.keyword}" for declared in options_of(command)}
    place = {"folder": tmp_path} if command == "resume" else {"scenario": HAMLET, "out": tmp_path}
    with pytest.raises(LookupError) as passed:
        getattr(feederflex, command)(**place, **given)
    assert passed.value.args == (given,)


def test_every_wrong_option_is_named_by_its_flag():
    wrong = {"max_iterations": 0, "tolerance": "tight", "time_limit": 0, "seed": 1.5, "curve": 1}
    with pytest.raises(feederflex.InputError) as refusal:
        checking.check_each(wrong)
    assert str(refusal.value).splitlines() == [
        "--max-iterations: must be at least 1, not 0",
        "--tolerance: must be a number, not the text 'tight'",
        "--time-limit: must be above 0, not 0",
        "--seed: must be a whole number, not 1.5",
        "--curve: must be true or false, not 1",
    ]


def test_the_agents_are_told_each_of_their_options():
    told = {field.name: object() for field in dataclasses.fields(AgentOptions)}
    assert told.items() <= vars(Settings(**told).rules(Plan())).items()


def test_help_and_a_new_run_import_only_what_they_need(tmp_path):
    script = (
        "import sys, feederflex.coordinator.commands.run; assert 'numpy' not in sys.modules;"
        "feederflex.run('synthetic:3', runtime='sim', max_iterations=1, out=sys.argv[1]);"
        "assert 'msgspec' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, timeout=120)
