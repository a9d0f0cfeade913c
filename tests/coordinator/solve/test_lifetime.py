"""Signals, leftover processes, and the places from which a run can be started."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import feederflex
from feederflex.coordinator.runtimes import interruption
from tests.support.random_feeders import random_feeder
from tests.support.small_feeders import (
    COMMAND,
    TIMEOUT_S,
    VILLAGE,
    feederflex_command,
    rows_of,
    saved,
    summary_of,
    wait_until,
)

ENDLESS = ("--tolerance", "0", "--max-iterations", "9999999")
OUT = Path("out")


class Launcher(subprocess.Popen):
    """A command in a process group of its own, as a shell would start it."""

    def __init__(self, arguments, **options):
        self._log = Path(f"launcher-{time.monotonic_ns()}.log")
        self.descendants = set()
        with self._log.open("w") as log:
            super().__init__(arguments, stdout=log, stderr=log, process_group=0, **options)

    @property
    def output(self):
        return self._log.read_text()

    def find_descendants(self):
        self.descendants |= set(psutil.Process(self.pid).children(recursive=True))
        return self.descendants

    def wait_for(self, text):
        wait_until(lambda: text in self.output or self.poll() is not None)
        assert self.poll() is None, self.output
        self.find_descendants()

    def assert_nothing_outlives_it(self):
        self.wait(TIMEOUT_S)
        wait_until(lambda: not any(map(is_alive, self.descendants)), timeout_s=5)


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.fixture
def launch():
    started = []

    def start(*arguments, command=COMMAND, **options):
        started.append(Launcher([*command, *map(str, arguments)], **options))
        return started[-1]

    yield start
    for launcher in started:
        for process in (launcher, *launcher.descendants):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        launcher.wait(TIMEOUT_S)


@pytest.mark.parametrize(
    ("runtime", "number"),
    [("processes", signal.SIGINT), ("processes", signal.SIGTERM), ("sim", signal.SIGINT)],
)
def test_a_signal_keeps_what_there_is(launch, village_file, runtime, number):
    launcher = launch("run", village_file, "--out", OUT, "--runtime", runtime, *ENDLESS)
    launcher.wait_for(": width")
    for _ in range(2):  # `make` and `timeout` pass on a signal that the group has had already
        os.killpg(launcher.pid, number)
    launcher.assert_nothing_outlives_it()

    result = feederflex.read_run(OUT)
    assert (launcher.returncode, result.status) == (130, "interrupted")
    assert "Traceback" not in launcher.output
    assert "feederflex resume out" in launcher.output
    assert result.iterations > 0
    assert result.width_kw.max() > 0
    assert len(result.convergence["iteration"]) > 0
    assert result.summary["messages"] == result.links["messages"].sum() >= 5 * result.iterations


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("moment", ["importing", "starting agents"])
def test_a_signal_during_start_up_exits_130(launch, village_file, number, moment):
    launcher = launch("run", village_file, "--out", OUT, *ENDLESS)
    if moment == "importing":
        wait_until(launcher.find_descendants)
    else:
        launcher.wait_for("starting 4 agents")
    launcher.send_signal(number)
    launcher.assert_nothing_outlives_it()
    assert launcher.returncode == 130
    assert "Traceback" not in launcher.output
    if moment == "starting agents":
        assert feederflex.read_run(OUT).status == "interrupted"


def test_a_signal_that_lands_in_a_finaliser_is_not_lost(launch):
    Path("unlucky.py").write_text("""
import signal, time
from feederflex.coordinator.runtimes.interruption import abort_on_signals

class Unlucky:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

abort_on_signals()
try:
    Unlucky()
    for _ in range(1000):
        time.sleep(0.02)
except KeyboardInterrupt:
    signal.raise_signal(signal.SIGINT)
    print("cleaned up")
""")
    launcher = launch("unlucky.py", command=[sys.executable])
    assert (launcher.wait(TIMEOUT_S), launcher.output) == (0, "cleaned up\n")


def test_an_interrupted_central_solve_says_so(launch):
    launcher = launch("central", "--out", OUT)
    wait_until((OUT / "summary.json").exists)
    launcher.terminate()
    assert launcher.wait(TIMEOUT_S) == 130
    assert "Traceback" not in launcher.output
    assert feederflex.read_run(OUT).status == "interrupted"


def test_a_run_that_is_stuck_yields_to_a_later_signal(monkeypatch):
    before = signal.getsignal(signal.SIGINT)
    with interruption.Interruption() as flag:
        signal.raise_signal(signal.SIGINT)
        assert flag.requested
        monkeypatch.setattr(interruption, "PATIENCE_S", -1)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is before


def test_nothing_outlives_a_killed_launcher_not_even_a_stopped_agent(launch, village_file):
    launcher = launch("run", village_file, "--out", OUT, *ENDLESS)
    launcher.wait_for(": width")
    pids = {int(row["pid"]) for row in rows_of(OUT / "agents.csv")}
    agents = [process for process in launcher.descendants if process.pid in pids]
    assert len(agents) == 4
    for agent in agents:
        assert {c.laddr.ip for c in agent.net_connections("tcp")} == {"127.0.0.1"}

    agents[0].suspend()
    launcher.kill()
    launcher.assert_nothing_outlives_it()
    assert feederflex.read_run(OUT).status == "running"


def test_nothing_outlives_a_launcher_killed_before_the_first_compilation(launch, village_file):
    no_cache = os.environ | {"XDG_CACHE_HOME": str(Path("cache").resolve())}
    launcher = launch("run", village_file, env=no_cache)
    wait_until(launcher.find_descendants)
    launcher.kill()
    launcher.assert_nothing_outlives_it()


@pytest.mark.slow
def test_two_runs_at_once_share_neither_ports_nor_folders(launch, village_file, village_runs):
    endless = launch("run", village_file, "--out", OUT, *ENDLESS)
    endless.wait_for("starting 4 agents")
    with pytest.raises(feederflex.InputError, match="another run is writing"):
        feederflex.central(village_file, out=OUT, force=True)

    with ThreadPoolExecutor(2) as pool:  # neither is the main thread
        results = list(pool.map(feederflex.run, [village_file] * 2, timeout=TIMEOUT_S))
    assert endless.poll() is None
    assert results[0].folder != results[1].folder
    expected = (village_runs["sim"].folder / "devices.csv").read_bytes()
    for result in results:
        assert (result.folder / "devices.csv").read_bytes() == expected
        assert result.links["rejected"].sum() == result.agents["stray_frames"].sum() == 0


def test_a_script_needs_no_main_guard_and_can_catch_ctrl_c(launch, village_file):
    Path("study.py").write_text(f"""
import feederflex
print("top of the script", flush=True)
try:
    feederflex.run({str(village_file)!r}, tolerance=0, max_iterations=10**7, progress=True)
except feederflex.Interrupted as stop:
    print("kept:", stop.result.status, len(stop.result.p_up_kw))
""")
    launcher = launch("study.py", command=[sys.executable])
    launcher.wait_for(": width")
    launcher.send_signal(signal.SIGINT)
    launcher.assert_nothing_outlives_it()
    assert launcher.returncode == 0
    assert launcher.output.count("top of the script") == 1
    assert "kept: interrupted 6" in launcher.output


def test_a_run_leaves_its_caller_as_it_was():
    def state():
        caller = psutil.Process()
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return caller.num_fds(), set(caller.children(recursive=True)), handlers, dict(os.environ)

    descriptors, *rest = state()
    assert feederflex.run(VILLAGE, max_iterations=2).iterations == 2
    with pytest.raises(feederflex.InputError):
        feederflex.run(VILLAGE, max_iterations=0)
    assert state()[0] <= descriptors
    assert list(state()[1:]) == rest


def run_under_a_limit(limit, buses):
    shell = ["sh", "-c", f'ulimit {limit} && exec "$@"', "sh"]
    path = saved(random_feeder(0, buses, 2), Path("in"))
    arguments = ["run", path, "--out", OUT, "--tolerance", "0", "--max-iterations", "2"]
    return subprocess.run([*shell, *COMMAND, *arguments], capture_output=True, timeout=200)


def test_a_hard_limit_on_open_files_is_named_with_a_way_out():
    done = run_under_a_limit("-n 32", 40)
    assert done.returncode == 5
    assert done.stderr.endswith(b"or use --runtime sim\n")


@pytest.mark.parametrize(
    ("limit", "buses"), [(32, 40), pytest.param(256, 300, marks=pytest.mark.slow)]
)
def test_a_soft_limit_on_open_files_is_no_obstacle(limit, buses):
    done = run_under_a_limit(f"-Sn {limit}", buses)
    assert done.returncode == 4, done.stderr
    assert summary_of(OUT)["iterations"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["", "-tight", "-half-pv", "-big-battery", "-cloudy"])
def test_each_built_in_scenario_reaches_its_optimum_as_37_processes(name):
    assert feederflex_command("run", f"ieee37{name}", "--out", OUT, timeout=220).returncode == 0
    result, optimum = feederflex.read_run(OUT), feederflex.central(f"ieee37{name}")
    assert optimum.summary["solver_status"] == "optimal"
    assert len(set(result.agents["pid"])) == 37
    assert result.geomean_width_kw == pytest.approx(optimum.geomean_width_kw, rel=1e-3)
