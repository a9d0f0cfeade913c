"""A real scheduler and real workers, on loopback."""

import contextlib
import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import feederflex
from feederflex import InputError
from feederflex.coordinator.runtimes import dask_client
from tests.support.runs import FORK, assert_same_answer, crash, events, exactly, pause, simulate
from tests.support.small_feeders import COMMAND, rows_of, saved, wait_until
from tests.support.unbalanced_feeders import wye_with_laterals

pytestmark = pytest.mark.slow
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard")


class Cluster:
    def __init__(self, folder, stack):
        self._folder, self._stack, self._file = folder, stack, folder / "scheduler.json"
        options = ("--port", 0, "--dashboard-address", "127.0.0.1:0")
        self.start("-m", "distributed.cli.dask_scheduler", *self._common(), *options)
        self.address = wait_until(self._address)
        options = ("--no-nanny", "--nthreads", 1, "--dashboard-address", "127.0.0.1:0")
        worker = ("-m", "distributed.cli.dask_worker", *self._common(), *options)
        self.workers = [self.start(*worker) for _ in range(3)]
        from distributed import Client

        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(3, timeout=90)

    def start(self, *arguments, program=(sys.executable,)):
        process = subprocess.Popen([*program, *map(str, arguments)], cwd=self._folder)
        self._stack.callback(process.wait, 30)
        self._stack.callback(process.kill)
        return process

    def hosted(self):
        return [p for w in self.workers if w.poll() is None for p in descendants(w)]

    def _common(self):
        return *LOOPBACK, "--scheduler-file", self._file

    def _address(self):
        with contextlib.suppress(OSError, ValueError):
            return json.loads(self._file.read_text())["address"]


def descendants(process):
    return psutil.Process(process.pid).children(recursive=True)


def are_gone(processes):
    with contextlib.suppress(psutil.NoSuchProcess):
        return all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in processes)


@pytest.fixture
def cluster(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Cluster(tmp_path, stack)


def held_run(cluster, tmp_path, pause_s):
    """A run whose substation stands still, part-way, so that there is time to act."""
    plan = tmp_path / "plan.toml"
    fault = f'kind = "pause"\nbus = "0"\nat_iteration = 30\nseconds = {pause_s}'
    plan.write_text(f"lost_after_s = 60\n[[faults]]\n{fault}\n")
    options = ("--scheduler", cluster.address, "--faults", plan, "--out", tmp_path / "run")
    launcher = cluster.start("run", saved(FORK, tmp_path / "in"), *options, program=COMMAND)
    log = tmp_path / "run" / "events.jsonl"
    wait_until(lambda: log.exists() and "pause" in log.read_text())
    return launcher


def test_run_puts_a_host_on_each_worker(cluster, tmp_path):
    options = {"algorithm": "admm", **exactly(30)}
    faults = {"lost_after_s": 60, "faults": [crash("2", 20, 0), pause("4", 5, 0.2)]}
    result = feederflex.run(
        FORK, out=tmp_path / "run", scheduler=cluster.address, faults=faults, **options
    )
    assert len(set(result.agents["pid"])) == 3
    assert events(result, "restart")
    assert_same_answer(result, simulate(FORK, **options))
    wait_until(lambda: are_gone(cluster.hosted()), 5)


def test_an_unbalanced_feeder_gives_the_same_setpoints(cluster, tmp_path):
    scenario, options = wye_with_laterals(slots=2), {"algorithm": "admm"}
    result = feederflex.run(scenario, out=tmp_path / "run", scheduler=cluster.address, **options)
    assert_same_answer(result, simulate(scenario, **options))


def test_run_survives_a_killed_worker(cluster, tmp_path):
    launcher = held_run(cluster, tmp_path, 2)
    pid = int(rows_of(tmp_path / "run" / "agents.csv")[-1]["pid"])
    (victim,) = [w for w in cluster.workers if pid in [p.pid for p in descendants(w)]]
    victim.kill()
    assert launcher.wait(120) == 0
    result = feederflex.read_run(tmp_path / "run")
    assert events(result, "died")
    assert_same_answer(result, simulate(FORK))


def test_no_host_outlives_a_killed_launcher(cluster, tmp_path):
    launcher = held_run(cluster, tmp_path, 50)
    hosted = cluster.hosted()
    assert hosted
    launcher.kill()
    wait_until(lambda: are_gone(hosted), 10)


def test_experiment_equals_the_local_one_though_a_worker_is_killed(cluster, tmp_path):
    saved(FORK, tmp_path)
    file = tmp_path / "study.toml"
    file.write_text(
        'seeds = 4\n[run]\nscenario = "scenario.toml"\nruntime = "sim"\nfaults = "lossy"\n'
        '[sweep]\nalgorithm = ["pcpm", "admm"]\n'
    )
    options = ("--out", tmp_path / "remote", "--scheduler", cluster.address)
    launcher = cluster.start("experiment", file, *options, program=COMMAND)
    wait_until(lambda: descendants(cluster.workers[0]))
    cluster.workers[0].kill()
    assert launcher.wait(180) == 0

    feederflex.experiment(file, tmp_path / "local")
    local, remote = (rows_of(tmp_path / name / "results.csv") for name in ("local", "remote"))
    assert len(remote) == 8
    for here, there in zip(local, remote, strict=True):
        for column in ("status", "seed", "iterations", "bytes", "virtual_s", "gap"):
            assert here[column] == there[column]


def test_an_absent_scheduler_is_bad_input(tmp_path):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        with pytest.raises(feederflex.InputError, match="no scheduler answers"):
            feederflex.run(FORK, out=tmp_path / "run", scheduler=address)


def small_cluster(**options):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    return LocalCluster(**local, worker_dashboard_address="127.0.0.1:0", **options)


def paused_run(address, out, seconds):
    faults = {"lost_after_s": 60, "faults": [pause("0", 5, seconds)]}
    result = feederflex.run(FORK, out=out, scheduler=address, faults=faults, **exactly(10))
    assert not events(result, "died")
    assert_same_answer(result, simulate(FORK, **exactly(10)))
    return result


def test_a_scheduler_is_idle_only_after_the_run(tmp_path):
    with small_cluster(n_workers=1) as cluster:
        scheduler = cluster.scheduler
        scheduler.idle_timeout, scheduler.idle_since = 2, None
        paused_run(cluster.scheduler_address, tmp_path, 3)
        scheduler.idle_timeout = None
        wait_until(lambda: scheduler.idle_since, 15)


def test_an_adaptive_cluster_starts_from_no_workers_and_returns_to_none(tmp_path):
    with small_cluster(n_workers=0) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="100ms")
        paused_run(cluster.scheduler_address, tmp_path, 1)
        wait_until(lambda: not cluster.scheduler.workers, 15)


def test_an_adaptive_cluster_retires_no_worker_that_holds_a_host(tmp_path):
    with small_cluster(n_workers=2) as cluster, ThreadPoolExecutor() as pool:
        run = pool.submit(paused_run, cluster.scheduler_address, tmp_path, 3)
        log = tmp_path / "events.jsonl"
        wait_until(lambda: log.exists() and "pause" in log.read_text())
        cluster.adapt(minimum=0, maximum=2, interval="100ms")
        assert len(set(run.result(60).agents["pid"])) == 2


def test_a_cluster_that_gets_no_worker_is_bad_input(tmp_path, monkeypatch):
    monkeypatch.setattr(dask_client, "MANAGED_WORKER_TIMEOUT_S", 1)
    monkeypatch.setattr(dask_client, "WORKER_TIMEOUT_S", 1)
    with small_cluster(n_workers=0) as cluster, pytest.raises(InputError, match="no workers"):
        feederflex.run(FORK, out=tmp_path, scheduler=cluster.scheduler_address)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("import sys; sys.hexversion = 0x036300F0", "has Python 3.99; start it with Python 3"),
        ("import feederflex; feederflex.__version__ = '0.0'", "has feederflex 0.0; install"),
        ("import sys; sys.modules['feederflex'] = None", "has no feederflex; install"),
    ],
)
def test_an_unfit_worker_is_named_and_sent_no_bytecode(change, message, tmp_path, monkeypatch):
    with small_cluster(n_workers=1) as cluster, cluster.get_client() as client:
        client.run(exec, change, {})
        monkeypatch.setattr("cloudpickle.dumps", lambda *_, **__: pytest.fail("bytecode"))
        with pytest.raises(InputError, match=message):
            feederflex.run(FORK, out=tmp_path, scheduler=cluster.scheduler_address)
