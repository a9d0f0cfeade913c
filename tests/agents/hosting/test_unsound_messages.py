"""A neighbour whose own fault spoils a message would send it for ever, so the run must fail."""

import pytest

import feederflex
from feederflex.agents.agent import Agent
from feederflex.agents.hosting.notices import Broken
from feederflex.agents.hosting.port import MOST_REFUSALS
from feederflex.protocol.frames import Frame, pack
from tests.agents.algorithms.test_plug_ins import edited
from tests.agents.hosting.test_joint_checkpoints import Pair, with_frames
from tests.support.runs import FORK, chance, simulate

UNSOUND = pack({"unknown": bytes(8)})
REASON = "a message from bus {} has an unknown field or a wrong shape"


@pytest.fixture
def spoil(monkeypatch):
    def spoil(bus, sound=Agent.pack):
        def spoiled(self, message, fields):
            is_due = (self._bus.name, message.iteration) == (bus, 3)
            return UNSOUND if is_due else sound(self, message, fields)

        monkeypatch.setattr(Agent, "pack", spoiled)

    return spoil


@pytest.mark.parametrize(
    "faults", [[], [chance("drop", 0.2), chance("duplicate", 0.2)]], ids=["calm", "lossy"]
)
def test_in_virtual_time(faults, spoil):
    spoil("3")
    result = simulate(FORK, *faults)
    assert result.status == "failed"
    assert "an unknown field or a wrong shape" in result.reason


@pytest.mark.parametrize("bus", ["0", "3", "5"])
def test_within_a_host_or_between_two(bus, spoil):
    spoil(bus)
    pair = Pair(None, "pcpm", checkpoints=False)
    for host in pair.hosts:
        host.joint_checkpoints = None
    pair.run_until(lambda: pair.told(Broken))
    assert [broken.reason for broken in pair.told(Broken)] == [REASON.format(bus)]


def test_between_processes(tmp_path):
    spoiling = (
        "from feederflex.agents.agent import Agent\n"
        "sound = Agent.pack\n"
        f"Agent.pack = lambda self, message, fields: {UNSOUND!r} "
        "if (self._bus.name, message.iteration) == ('3', 3) else sound(self, message, fields)\n"
    )
    name = edited(tmp_path, "import numpy", f"{spoiling}import numpy")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Agent, "pack", Agent.pack)  # the launcher imports the plug-in too
        result = feederflex.run(FORK, out=tmp_path / "run", algorithm=name, time_limit=30)
    assert result.status == "failed"
    assert REASON.format("3") in result.reason


def test_copies_of_a_stray_frame_are_only_dropped():
    pair = Pair(None, "pcpm", checkpoints=False)
    pair.reach(0, 3)
    host = pair.hosts[0]
    awaited = host.nodes["1"].ports["4"].link.received
    for _ in range(2 * MOST_REFUSALS):
        host._handle("1", Frame("4", "1", 0, 1, 0, 0, 0, 0, awaited, 3, UNSOUND))
    assert pair.finish() == with_frames("pcpm")
