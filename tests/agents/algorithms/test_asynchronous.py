"""`async`, and a plug-in on its schedule, against the central optimum."""

import pytest

import feederflex
from tests.coordinator.runtimes.test_bridging import assert_optimal_with_only_these_lost
from tests.support import ROOT
from tests.support.random_ac_feeders import real_feeder
from tests.support.random_feeders import random_feeder
from tests.support.runs import FORK, chance, crash, exactly, quick_then_slow, simulate, total

DELAY = {"kind": "delay", "ms": 20, "jitter_ms": 10}
LOSS = chance("drop", 0.3)


def assert_optimal(result, scenario, rel=1e-3):
    assert_optimal_with_only_these_lost(result, scenario, [], rel)


@pytest.mark.parametrize("seed", quick_then_slow(3, 20))
def test_it_reaches_the_optimum_though_three_frames_in_ten_are_lost(seed):
    scenario = random_feeder(seed, buses=4 + seed % 7, slots=3, tight=seed % 2)
    assert_optimal(simulate(scenario, DELAY, LOSS, algorithm="async", seed=seed), scenario)


@pytest.mark.slow
def test_under_ac_flow_too():
    scenario = real_feeder(1, 6)
    assert_optimal(simulate(scenario, DELAY, LOSS, algorithm="async"), scenario, 3e-3)


def test_nobody_waits_for_a_straggler():
    straggler = {"kind": "compute", "ms": 500, "bus": "3"}
    result = simulate(FORK, DELAY, straggler, algorithm="async")
    assert_optimal(result, FORK)
    sent = result.links["messages"] * (result.links["kind"] == "iteration")
    assert sent[result.links["sender"] == "4"].sum() > 5 * sent[result.links["sender"] == "3"].sum()


def test_a_lost_iteration_message_is_not_sent_again():
    result = simulate(FORK, DELAY, LOSS, algorithm="async", **exactly(300))
    assert total(result, "messages", "retransmit") < total(result, "dropped", "iteration") / 3


def test_on_real_processes_with_a_crash(tmp_path):
    plan = {"faults": [LOSS, crash("2", 5, 0)]}
    result = feederflex.run(FORK, out=tmp_path, algorithm="async", faults=plan)
    assert_optimal(result, FORK)
    assert result.agents["restarts"].sum() == 1


PLUG_IN = '''
from price_signals import PriceSignals


class LastHeard:
    """Neighbours whose last word stands until the next comes."""

    def __init__(self, neighbours, heard):
        self.neighbours, self.heard = neighbours, heard
        self.send_up, self.send_down = neighbours.send_up, neighbours.send_down

    async def from_children(self):
        messages = await self.neighbours.from_children()
        return [self.newest(n, message) for n, message in enumerate(messages)]

    async def from_parent(self):
        return self.newest(-1, await self.neighbours.from_parent())

    def newest(self, who, message):
        self.heard[who] = message or self.heard.get(who, self.heard["nothing"])
        return self.heard[who]


class Patient(PriceSignals):
    sweeps, asynchronous = False, True

    def __init__(self, site, params):
        super().__init__(site, params)
        self._device_steps, self._band_step = self._device_steps / 20, self._band_step / 2
        zeros = {name: np.zeros(shape) for name, shape in self.fields(site.slots).items()}
        self.heard = {"nothing": zeros}

    async def iterate(self, neighbours):
        return await super().iterate(LastHeard(neighbours, self.heard))
'''


def test_a_plug_in_can_choose_this_schedule(tmp_path):
    example = ROOT / "examples" / "price_signals.py"
    (tmp_path / example.name).write_bytes(example.read_bytes())
    (tmp_path / "patient.py").write_text("import numpy as np\n" + PLUG_IN)
    result = simulate(FORK, chance("drop", 0.1), algorithm=f"{tmp_path / 'patient.py'}:Patient")
    assert result.summary["asynchronous"]
    assert_optimal(result, FORK)
