"""Runs what one folder of a deployment holds: a bus's agent, or the collector."""

import contextlib
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeVar

from feederflex.agents.compiled.machine_code import load_kernels, warn_if_uncached
from feederflex.agents.hosting.notices import Briefing
from feederflex.agents.processes.deployed import DeployedAgent, Post
from feederflex.agents.processes.host_process import largest_frame
from feederflex.agents.processes.journal import Outcome
from feederflex.coordinator.deployment.busfile import BUS_FILE, read_bus
from feederflex.coordinator.deployment.config import AGENT_FILE, JOURNAL, RUN, STATE, Config
from feederflex.coordinator.deployment.folders import deployable_plan
from feederflex.coordinator.deployment.unchanged import check_inputs, check_state
from feederflex.coordinator.results.folder import FAULTS, SUMMARY, RunFolder, read_summary
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.runtimes.file_limit import raise_file_limit
from feederflex.coordinator.runtimes.interruption import Interruption
from feederflex.protocol.remote import Answering, Redialling
from feederflex.protocol.transport import Transport
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.mistakes import listed
from feederflex.scenarios.staging import settle

if TYPE_CHECKING:
    from feederflex.coordinator.results.result import Result

RUNTIME = "deployed"
_T = TypeVar("_T", bound=Transport)
_FLUSH_S = 0.5
# A neighbour takes a connection each way, and a socket. The collector only answers.
_FILES_PER_NEIGHBOUR, _OTHER_FILES = 3, 40
# Room in a batch for counts and messages, beside its numbers.
_BATCH_MARGIN_BYTES = 1 << 24


def run_bus(config: Config, progress: Progress) -> Outcome:
    """Check a bus's folder, run its agent, and deliver its journal to the collector."""
    folder, settings = config.folder, config.settings
    bus, goal = read_bus(folder / BUS_FILE)
    if bus.name != config.bus:
        raise InputError(f"{folder / BUS_FILE}: is bus {bus.name}'s, not bus {config.bus}'s")
    _check_peers(config, bus.peers)
    _allow_files(config, _FILES_PER_NEIGHBOUR * len(config.peers))
    rules = settings.rules(deployable_plan(folder / FAULTS, None))
    check_inputs(config)
    check_state(config, bus, rules)
    briefing = Briefing((bus,), goal, rules, config.token, trace=False, checkpoints=True)
    assert config.collector
    post = Post(
        folder / STATE,
        config.token,
        config.keys,
        config.peers,
        config.collector,
        config.wait_s,
        config.linger_s,
    )

    def say(text: str) -> None:
        progress.say(f"bus {bus.name}: {text}")

    # Load these before listening. Later, neighbours would take the pause for silence.
    load_kernels()
    warn_if_uncached()
    if settings.local_solver == "cvxpy":
        import feederflex.agents.algorithms.pcpm.modelled  # noqa: F401
    with Interruption() as interruption:
        agent = DeployedAgent(post, config.journal(JOURNAL), lambda: interruption.requested, say)
        with contextlib.closing(agent):
            if agent.outcome:
                say("had finished already")
            else:
                with _listening(Redialling, config, largest_frame(briefing)) as transport:
                    say(f"listening on {config.listen}")
                    agent.solve(briefing, transport)
            if agent.outcome is None:
                say("interrupted; run it again to carry on")
                raise KeyboardInterrupt
            if not agent.deliver():
                say(
                    f"the collector at {config.collector.address} did not answer; run this agent "
                    "again when it does, or copy this folder beside the collector's"
                )
            return agent.outcome


def run_collector(config: Config, progress: Progress) -> "Result":
    """Gather the agents' journals, and write the run folder."""
    # A bus's agent has no need of these.
    from feederflex.coordinator.deployment.collecting import Collection
    from feederflex.coordinator.results.result import read_run
    from feederflex.coordinator.runtimes.supervisor import Supervisor
    from feederflex.coordinator.solve.recording import RunInputs, open_run
    from feederflex.coordinator.solve.running import record
    from feederflex.scenarios.format.reader import load_stored
    from feederflex.scenarios.format.writer import SCENARIO_FILE
    from feederflex.scenarios.problem import build_problem

    out, settings = config.folder / RUN, config.settings
    # A run that failed for want of news may have had some since.
    unfinished = ("running", "interrupted", "failed")
    settle(out)
    if (out / SUMMARY).exists() and read_summary(out)["status"] not in unfinished:
        progress.say("collector: had finished already")
        return read_run(out)
    scenario = load_stored(config.folder / SCENARIO_FILE)
    problem = build_problem(scenario)
    _check_peers(config, list(problem.bus_index))
    _allow_files(config, len(config.peers))
    plan = deployable_plan(config.folder / FAULTS, problem)
    check_inputs(config)
    inputs = RunInputs(scenario, settings, RUNTIME, plan)
    # A batch may hold a bus's report twice.
    numbers = max(8 * (len(bus.devices) + 1) * bus.slots for bus in problem.buses)
    with (
        Interruption() as interruption,
        _listening(Answering, config, 8 * numbers + _BATCH_MARGIN_BYTES) as transport,
        RunFolder.new(out, scenario.name, force=True, extras=inputs.extra_files) as folder,
    ):
        recording = open_run(folder, inputs, progress)
        progress.say(f"collector: listening on {config.listen} for {len(problem.buses)} agents")
        collector = Supervisor(problem, settings.rules(plan), False, folder, recording.tell)
        collector.history.untied = not config.has_snapshot
        collection = Collection(config, collector, progress)
        collection.run(transport, interruption)
        return record(recording, collector, collector.seconds, time.monotonic() - collection.wall_s)


def _check_peers(config: Config, buses: list[str]) -> None:
    path = config.folder / AGENT_FILE
    if sorted(config.peers) != sorted(buses):
        raise InputError(f"{path}: [[peers]]: must be these buses: {listed(buses)}")
    if len({peer.public_key for peer in config.peers.values()}) < len(buses):
        raise InputError(f"{path}: [[peers]]: two have the same public_key")


def _allow_files(config: Config, for_peers: int) -> None:
    needed, limit = for_peers + _OTHER_FILES, raise_file_limit()
    if limit < needed:
        raise InputError(
            f"{config.folder}: its {len(config.peers):,} peers need {needed:,} open files, but "
            f"this system allows {limit:,}; raise the hard limit, which `ulimit -Hn` shows"
        )


@contextlib.contextmanager
def _listening(kind: type[_T], config: Config, largest_bytes: int) -> Iterator[_T]:
    peers = {name: peer.public_key for name, peer in config.peers.items()}
    try:
        transport = kind(config.keys, peers, largest_bytes, f"tcp://{config.listen}")
    except OSError as error:
        cause = str(error.strerror).partition(" (addr")[0]
        where = f"{config.folder / AGENT_FILE}: listen"
        raise InputError(f"{where}: cannot listen on {config.listen}: {cause}") from None
    try:
        yield transport
    finally:
        transport.close(_FLUSH_S)
