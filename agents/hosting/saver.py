"""What a node's checkpoint holds, and its saving. `checkpoints.py` explains the timing."""

from collections.abc import Callable, Mapping

from feederflex.agents.agent import Agent
from feederflex.agents.hosting.checkpoints import Checkpoint, CheckpointStore, CheckpointTimer
from feederflex.agents.hosting.horizon import Horizon
from feederflex.agents.hosting.notices import Briefing, Ledger
from feederflex.agents.hosting.port import HostServices, Port
from feederflex.protocol.link import Link


class Saver:
    """Saves one node, alone or with the rest of its host. `ledger` returns its counts as of now."""

    def __init__(
        self,
        briefing: Briefing,
        host: HostServices,
        store: CheckpointStore,
        horizon: Horizon,
        ports: Mapping[str, Port],
        ledger: Callable[[], Ledger],
    ) -> None:
        self._name, self._briefing = horizon.bus.name, briefing
        self._host, self._store = host, store
        self._horizon, self._ports, self._ledger = horizon, ports, ledger
        self._timer = CheckpointTimer(self._name, briefing, host.now)

    def save(self, epoch: int, agent: Agent) -> None:
        """Save a checkpoint of this node alone."""
        self._host.joint_checkpoints = None  # they are sound only while no node saves alone
        self._timer.saved_at = self._host.now
        if self._briefing.checkpoints:
            self._store.save(self._name, self._checkpoint(epoch, agent))
            for link in self._links():
                link.saved = link.received

    def save_if_due(self, epoch: int, agent: Agent, has_iterated: bool) -> None:
        """Call this whenever the agent is between iterations."""
        iteration = agent.memory.iteration
        if joint := self._host.joint_checkpoints:
            if joint.is_due(self._name, iteration):
                joint.save(self._name, self._checkpoint(epoch, agent), self._links())
            return
        # After set-up, a parent holds what it needs to go on without a child, and must not lose it.
        has_new_fallbacks = agent.latest is None and self._briefing.rules.plan.on_lost != "fail"
        is_due = has_iterated and self._timer.is_due(iteration, self._host.now)
        if has_new_fallbacks or is_due or agent.must_save:
            self.save(epoch, agent)

    def restore(self, saved: Checkpoint, agent: Agent) -> None:
        agent.restore(saved["agent"])
        for name, port in self._ports.items():
            if name not in agent.memory.lost:
                port.link.restore(saved["links"][name])

    def _links(self) -> list[Link]:
        return [port.link for port in self._ports.values()]

    def _checkpoint(self, epoch: int, agent: Agent) -> Checkpoint:
        return {
            "bus": self._name,
            "token": self._briefing.token,
            "epoch": epoch,
            "seconds": self._host.now,
            "memory": agent.memory,
            "ledger": self._ledger(),
            "agent": agent.state() if self._horizon.is_wanted else {},
            "links": {name: port.link.state() for name, port in self._ports.items()},
        }
