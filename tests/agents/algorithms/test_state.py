"""A checkpoint is used only by the version of an algorithm that wrote it."""

import shutil

import numpy as np
import pytest

import feederflex
from feederflex.agents.agent import Agent
from feederflex.agents.algorithms.admm.method import Admm
from feederflex.agents.algorithms.registry import BUILT_IN
from feederflex.agents.algorithms.state import restorable, state_of
from feederflex.agents.hosting import notices  # noqa: F401 (its records are in every checkpoint)
from feederflex.agents.memory import Memory
from feederflex.agents.processes.checkpoint_files import FolderStore
from feederflex.agents.rules import Rules
from feederflex.protocol import plain
from feederflex.scenarios.problem import build_problem
from tests.support import ROOT

INTERRUPTED = ROOT / "tests/golden/format-1/interrupted"


def folder_of(name):
    return (
        ROOT / "tests/golden/networks/interrupted/async" if name == "async" else INTERRUPTED / name
    )


def stored(name):
    return FolderStore(folder_of(name) / "checkpoints").load("7")["agent"]


def restored(name, state):
    problem = build_problem(feederflex.load(folder_of(name) / "scenario.toml"))
    agent = Agent(problem.buses[problem.bus_index["7"]], None, Rules(name), Memory())
    agent.restore(state)
    return agent


@pytest.mark.parametrize("name", BUILT_IN)
def test_ours_declare_every_attribute_that_changes(name):
    algorithm = restored(name, stored(name))._algorithm
    public = {key for key in vars(algorithm) if not key.startswith("_")} - {"site"}
    declared = vars(BUILT_IN[name])["_stored"]
    assert set(declared.names) == public


@pytest.mark.parametrize("release", ["format-1", "real-grid"])
def test_admm_s_version_1_keeps_its_penalties_and_targets_at_a_step_scale_of_1(release):
    folder = ROOT / "tests/golden" / release / "interrupted/admm"
    for bus in build_problem(feederflex.load(folder / "scenario.toml")).buses:
        saved = FolderStore(folder / "checkpoints").load(bus.name)["agent"]
        assert saved.get("algorithm_version", 1) == 1
        old, new = saved["algorithm"], restorable(Admm, saved, bus.name)

        assert new["step_scale"].tolist() == new["next_step_scale"].tolist() == [1] * bus.slots
        assert np.array_equal(new["movement"], np.zeros((2, bus.slots)))
        assert new["last_review"] == []
        assert new["needs_refresh"] == old["is_stale"]
        assert {"device_rho", "device_target", "own_rho", "own_target", "h", "y"} <= set(new)
        for name in set(old) & set(new):
            assert plain.pack(new[name]) == plain.pack(old[name]), name


def test_admm_s_upgraded_state_is_saved_as_version_3_and_not_upgraded_again():
    agent = restored("admm", stored("admm"))
    agent._algorithm.step_scale = scale = 2 * agent._algorithm.step_scale
    saved = plain.unpack(plain.pack(agent.state()))
    assert saved["algorithm_version"] == 3
    assert np.array_equal(restored("admm", saved)._algorithm.step_scale, scale)


def test_a_subclass_of_ours_stores_its_own_attributes_too():
    class Mine(Admm):
        pass

    mine = Mine(restored("admm", stored("admm"))._site, Mine.with_defaults({}))
    mine.momentum = 0.5
    assert state_of(mine)["algorithm"]["momentum"] == 0.5


def test_an_agent_refuses_state_that_lacks_a_name():
    state = stored("pcpm")
    del state["algorithm"]["anchor"]
    with pytest.raises(feederflex.InputError, match=r"bus 7: .* of Pcpm lacks anchor"):
        restored("pcpm", state)


def test_resume_refuses_an_unknown_version_and_loses_nothing(tmp_path):
    folder = shutil.copytree(INTERRUPTED / "admm", tmp_path / "run")
    store = FolderStore(folder / "checkpoints")
    saved = store.load("7")
    store.save("7", saved | {"agent": saved["agent"] | {"algorithm_version": 99}})
    before = {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}
    with pytest.raises(feederflex.InputError, match=r"bus 7: .* of Admm is of version 99"):
        feederflex.resume(folder)
    assert {file: file.read_bytes() for file in before} == before
