"""The HTTP interface, on the real command."""

import json
import signal
import socket
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

import feederflex
from feederflex.coordinator.settings.plans import load_plan
from feederflex.scenarios.format.writer import write_scenario
from tests.support.days import HOMES, operated
from tests.support.live_page import Client, live, waited_for
from tests.support.runs import assert_same_answer, events, simulate, total
from tests.support.small_feeders import TIMEOUT_S, VILLAGE

GRID, SQUARE, FARM, SCHOOL = range(4)
LINE = ["square", "farm"]
RUNTIMES = ["processes", pytest.param("sim", marks=pytest.mark.slow)]


def village(*options):
    write_scenario(VILLAGE, Path())
    return live("run", "scenario.toml", "--algorithm", "admm", "--out", "run", *options)


def test_only_this_machines_own_page_with_the_token_is_served():
    with village("--runtime", "sim") as client:
        port, start = client.base.rpartition(":")[2], b'{"action": "start"}'
        listening = [
            c.laddr.ip
            for c in psutil.Process(client.process.pid).net_connections()
            if c.status == "LISTEN"
        ]
        assert listening == ["127.0.0.1"]
        for path, body in (
            ("/", None),
            ("/api/feeder", None),
            ("/api/state", None),
            ("/api/actions", start),
        ):
            for token in ("", "Bearer wrong", "Bearer é"):
                assert client.ask(path, body, Authorization=token)[0] == 401
            assert client.ask(path, body, Host=f"example.test:{port}")[0] == 403
            for origin in ("http://example.test", "null", "http://127.0.0.1:1"):
                assert client.ask(path, body, Origin=origin)[0] == 403
        assert client.ask(f"/?token={client.token}", Authorization="", Origin=client.base)[0] == 200
        for body, status, words in [
            (b"{", 400, "not JSON"),
            ([], 400, "JSON object"),
            ({"action": "kil"}, 400, "kill"),
            ({"action": "kill"}, 400, "bus: missing"),
            ({"action": "kill", "bus": "moon"}, 400, "no bus 'moon'"),
            ({"action": "hold", "bus": "farm"}, 400, "bus: has no meaning"),
            ({"action": "cut", "link": ["grid", "farm"]}, 400, "no line joins"),
            ({"action": "impair", "link": LINE, "loss": 30}, 400, "loss: must be at most 1"),
            ({"action": "request"}, 400, "give one"),
            ({"action": "request", "share": 1}, 409, "only `operate`"),
            ({"action": "mend", "link": LINE}, 409, "not cut"),
        ]:
            found = client.ask(
                "/api/actions", body if isinstance(body, bytes) else json.dumps(body).encode()
            )
            assert (found[0], words in json.loads(found[1])["error"]) == (status, True), found
        assert client.state()["phase"] == "waiting"
        client.do("quit")
        assert client.process.wait(TIMEOUT_S) == 130
    assert feederflex.resume("run").status == "converged"


def test_every_refusal_is_json_with_the_security_headers():
    with village("--runtime", "sim") as client:
        for status, path, body, headers in [
            (401, "/", None, {"Authorization": ""}),
            (404, "/nothing", None, {}),
            (405, "/api/actions", None, {}),
            (413, "/api/actions", b" " * 5000, {}),
        ]:
            with client.response(path, body, **headers) as response:
                assert (response.status, list(json.load(response))) == (status, ["error"])
                assert response.headers["X-Content-Type-Options"] == "nosniff"
                assert "default-src 'none'" in response.headers["Content-Security-Policy"]
                assert response.headers["Allow"] == ("POST" if status == 405 else None)
                assert ("WWW-Authenticate" in response.headers) == (status == 401)
        for scheme in ("bearer", "BEARER", "Bearer "):
            assert client.ask("/api/state", Authorization=f"{scheme} {client.token}")[0] == 200


@pytest.mark.slow
@pytest.mark.parametrize("runtime", RUNTIMES)
def test_watching_and_stepping_change_neither_set_points_nor_counts(runtime):
    with village("--runtime", runtime, "--faults", _impatient()) as client:
        stuck = socket.create_connection(("127.0.0.1", int(client.base.rpartition(":")[2])))
        stuck.sendall(b"GET /api/state HTTP/1.1\r\n")
        client.step(12)
        held = client.until(lambda state: state["checks"] and state["buses"][FARM]["v_pu"][0])
        time.sleep(2.5)  # for longer than any neighbour would wait
        assert (client.state()["iteration"], client.state()["phase"]) == (12, "held")
        assert client.state()["seconds"] < held["seconds"] + 0.3
        client.do("slow", seconds=0.01)
        client.until(lambda state: state["iteration"] > 14)
        last, code = client.finish()
        stuck.close()
    result, calm = feederflex.read_run("run"), simulate(VILLAGE, algorithm="admm")
    assert (code, last["outcome"]["status"], result.events) == (0, "converged", [])
    assert_same_answer(result, calm)
    kinds = ("setup", "iteration", "retransmit") + ("control",) * (runtime == "sim")
    assert total(result, "bytes", *kinds) == total(calm, "bytes", *kinds)
    assert sum(bus["line"]["bytes"] for bus in last["buses"][1:]) == pytest.approx(
        result.summary["bytes"], rel=0.01
    )


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_faults_by_hand_are_real_and_run_again(runtime):
    with village("--runtime", runtime) as client:
        client.step(3)

        def agents():
            return [p.status() for p in psutil.Process(client.process.pid).children(True)]

        before = len(agents())
        client.do("kill", bus="farm")
        client.do("pause", bus="school")
        client.until(
            lambda state: [b["state"] for b in state["buses"][FARM:]] == ["dead", "paused"]
        )
        if runtime == "processes":
            waited_for(
                lambda: (
                    "stopped" in agents() and len(agents()) - agents().count("zombie") == before - 1
                )
            )
        assert client.ask("/api/actions", b'{"action": "kill", "bus": "farm"}')[0] == 409
        for bus in ("farm", "school"):
            client.do("restart", bus=bus)
        assert client.do("cut", link=LINE)["buses"][FARM]["line"]["cut"]
        client.do("start")
        stalled = client.until(lambda state: state["buses"][FARM]["line"]["dropped"] > 2)
        assert stalled["iteration"] <= 5
        client.do("impair", link=["grid", "square"], loss=0.2, delay_ms=1)
        client.do("mend", link=LINE)
        assert client.finish()[1] == 0
    result = feederflex.read_run("run")
    plan = load_plan("run/faults.toml", None)
    assert [fault.kind for fault in plan.faults] == ["crash", "pause", "partition", "drop", "delay"]
    again = feederflex.run(
        VILLAGE, algorithm="admm", runtime="sim", faults="run/faults.toml", out="again"
    )
    for run in (result, again):
        assert_same_answer(run, simulate(VILLAGE, algorithm="admm"))
        assert [
            len(events(run, kind)) for kind in ("crash", "restart", "pause", "wake", "partition")
        ] == [1] * 5
        assert feederflex.verify(run, central=False).passed


@pytest.mark.slow
@pytest.mark.parametrize("runtime", RUNTIMES)
def test_a_day_that_was_steered_by_hand_runs_again(runtime):
    write_scenario(HOMES, Path())
    options = "--algorithm", "admm", "--runtime", runtime, "--requests", "middle", "--out", "day"
    with live("operate", "scenario.toml", *options) as client:

        def slots(count):
            for _ in range(count):
                before = len(client.state()["slots"])
                client.do("step")
                client.until(lambda state, before=before: len(state["slots"]) > before)

        client.do("slow", seconds=0.01)
        client.until(lambda state: state["iteration"] > 85)  # of 89
        client.do("slow", seconds=0.3)
        client.until(lambda state: state["slots"])
        client.do("hold")
        time.sleep(0.3)
        client.do("request", share=0)
        client.do("kill", bus="1")
        slots(2)
        client.do("restart", bus="1")
        client.finish()
    result = feederflex.read_run("day")
    assert (result.operation["missed_kw"] > 0.1).sum() in (2, 3)
    assert result.operation["request_kw"][-1] == result.operation["p_low_kw"][-1]
    again = operated(
        HOMES,
        plan=tomllib.loads(Path("day/faults.toml").read_text()),
        requests="day/day-requests.csv",
    )
    np.testing.assert_allclose(
        again.operation["metered_kw"], result.operation["metered_kw"], atol=0.06
    )


@pytest.mark.slow
def test_the_page_outlives_the_run_until_ctrl_c():
    with village() as client:
        client.do("start")
        client.until(lambda state: state["phase"] == "ended")
        time.sleep(0.5)
        assert client.ask("/api/actions", b'{"action": "step"}')[0] == 409
        client.process.send_signal(signal.SIGINT)
        assert client.process.wait(TIMEOUT_S) == 0


@pytest.mark.slow
def test_a_program_is_given_the_address():
    clients = []
    with ThreadPoolExecutor(1) as pool:

        def begin(address):
            clients.append(Client(address))
            pool.submit(clients[0].do, "start")

        result = feederflex.run(VILLAGE, algorithm="admm", runtime="sim", live=begin, out="run")
    assert clients[0].do("quit")["outcome"]["geomean_width_kw"] == result.geomean_width_kw


def _impatient():
    Path("plan.toml").write_text("lost_after_s = 2")
    return "plan.toml"
