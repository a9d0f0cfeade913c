"""Any request inside the band is met within every limit, and any other is refused."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import feederflex
from feederflex import InputError
from feederflex.coordinator.results.tables import read_columns
from feederflex.scenarios.profiles import Profiles
from tests.support.feeder_with_every_device import (
    HAMLET,
    command,
    read_rows,
    with_feeder,
    write_rows,
)
from tests.support.random_feeders import random_feeder

by_agents = partial(feederflex.run, runtime="sim", algorithm="admm")


def assert_within_limits(scenario, request_kw, table):
    """From the scenario's own fields, with none of the product's checks."""
    slots, feeder = len(request_kw), scenario.feeder
    power = (table["p_kw"] + 1j * table["q_kvar"]).reshape(-1, slots)
    assert table["device"][::slots].tolist() == [device.id for device in scenario.devices]
    own = dict(zip(table["device"][::slots], power, strict=True))
    assert np.abs(power.real.sum(axis=0) - request_kw).max() < 1e-4

    def assert_between(values, *ends):
        assert (values >= np.minimum(*ends) - 0.01).all()
        assert (values <= np.maximum(*ends) + 0.01).all()

    def profile(name):
        return scenario.profiles.columns[name][:slots] if name else 1

    for load in scenario.loads:
        full = -complex(load.p_kw, load.q_kvar) * profile(load.profile)
        assert_between(own[load.id].real, full.real, load.min_fraction * full.real)
        assert_between(own[load.id].imag, full.imag, load.min_fraction * full.imag)
    for bank in scenario.capacitors:
        assert_between(abs(own[bank.id] - 1j * bank.q_kvar), 0, 0)
    for pv in scenario.pv:
        available = np.minimum((pv.peak_kw or pv.rating_kva) * profile(pv.profile), pv.rating_kva)
        assert_between(own[pv.id].real, pv.min_fraction * available, available)
    for inverter in (*scenario.pv, *scenario.batteries):
        assert_between(abs(own[inverter.id]), 0, inverter.rating_kva)
    charges = dict(zip(own, table["charge_end_kwh"].reshape(-1, slots), strict=True))
    for battery in scenario.batteries:
        low, high, start = battery.min_kwh, battery.capacity_kwh, battery.initial_kwh
        used = own[battery.id].real.cumsum() * scenario.slot_minutes / 60
        charge = ((low + high) / 2 if start is None else start) - used
        assert_between(charge, low, high)
        assert np.abs(charges[battery.id] - charge).max() < 1e-5

    injected, onward = defaultdict(complex), defaultdict(list)
    for device in scenario.devices:
        injected[device.bus] += own[device.id]
    for line in feeder.lines:
        onward[line.from_bus].append((line.to_bus, line, line.ratio))
        onward[line.to_bus].append((line.from_bus, line, 1 / line.ratio))

    def exported(bus, parent):
        return injected[bus] + sum(exported(b, bus) for b, *_ in onward[bus] if b != parent)

    def walk(bus, parent, squared):
        for child, line, ratio in (step for step in onward[bus] if step[0] != parent):
            rise = 2 * (complex(line.r_ohm, -line.x_ohm) * exported(child, bus)).real
            beyond = ratio**2 * squared + rise / 1000 / feeder.base_kv**2
            assert np.min(beyond) ** 0.5 >= feeder.v_min_pu - 1e-4
            assert np.max(beyond) ** 0.5 <= feeder.v_max_pu + 1e-4
            walk(child, bus, beyond)

    walk(feeder.substation, None, feeder.v_substation_pu**2)


def try_random_requests(run, count):
    rng = np.random.default_rng(0)
    for number in range(count):
        # Mostly on the edges, where the limits bind, and every third for the first slots only.
        share = rng.uniform(-1, 2, len(run.width_kw)).clip(0, 1)
        request = (run.p_low_kw + share * run.width_kw)[
            : None if number % 3 else rng.integers(1, len(share))
        ]
        assert_within_limits(run.scenario, request, feederflex.dispatch(run, request))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "ordering", "solve"),
    [(1, "all", feederflex.central), (2, "active", by_agents), (5, "active", by_agents)],
)
def test_a_thousand_random_requests_break_no_limit(seed, ordering, solve, tmp_path):
    scenario = random_feeder(seed, buses=6, slots=8, tight=True, ordering=ordering)
    try_random_requests(solve(scenario, out=tmp_path), 334)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ieee37", "ieee37-tight"])
def test_a_thousand_random_requests_on_the_paper_s_feeder(name, tmp_path):
    try_random_requests(by_agents(name, out=tmp_path), 1000)


def test_lost_devices_stay_at_their_fallback(runs):
    run = runs["degraded"]
    try_random_requests(run, 10)
    table = feederflex.dispatch(run.folder, run.p_low_kw)
    assert table["p_kw"][table["device"] == "roof"] == pytest.approx([0, 40, 24, 0])
    assert not table["p_kw"][table["device"] == "shed"].any()


def test_a_slot_of_no_width_is_met(runs, tmp_path):
    scenario = runs["central"].scenario
    run = feederflex.central(
        replace(scenario, loads=scenario.loads[:1], batteries=()), out=tmp_path
    )
    assert run.width_kw[0] == 0
    try_random_requests(run, 5)


def test_one_slot_at_a_time_gives_the_same_rows(runs):
    run = runs["converged"]
    request = run.p_low_kw + [0.2, 1, 0, 0.7] * run.width_kw
    whole, dispatcher = feederflex.dispatch(run, request), feederflex.Dispatcher(run.folder)
    for slot in (2, 0, 3, 1):
        for name, column in dispatcher.dispatch(slot, request[slot]).items():
            assert column.tolist() == whole[name][whole["slot"] == slot].tolist()
    with pytest.raises(InputError, match=r"slot 2 \(12:00\): .* is 5.000 kW above"):
        dispatcher.dispatch(2, run.p_up_kw[2] + 5)
    for slot, p_kw in [(-1, 0), (4, 0), (1.5, 0), (True, 0), (0, np.nan), (0, None), (0, "x")]:
        with pytest.raises(InputError, match="must be"):
            dispatcher.dispatch(slot, p_kw)


def test_the_allowance_is_a_hundredth_of_a_kilowatt(runs):
    run = runs["converged"]
    for edge, sign in ((run.p_up_kw, 1), (run.p_low_kw, -1)):
        assert_within_limits(run.scenario, edge, feederflex.dispatch(run, edge + sign * 0.01))
        with pytest.raises(InputError, match="outside the band in slots 0 to 3") as refusal:
            feederflex.dispatch(run, edge + sign * 0.011)
        assert "sign" not in str(refusal.value)


@pytest.mark.parametrize("request_kw", [[], [[1, 2]], [np.inf], ["a"], None, 5, [0] * 5])
def test_what_is_no_list_of_powers_is_refused(runs, request_kw):
    with pytest.raises(InputError, match="request"):
        feederflex.dispatch(runs["converged"], request_kw)


@pytest.mark.parametrize(
    "text",
    [
        "slot,p_kw\n0,{0}\n1,{1}\n",
        "p_kw,note,slot\n{1},late,1\n{0},early,0\n",
        "time,p_kw\n00:00,{0}\n06:00,{1}\n",
        "Time;P_kW\r\n6:00:00;{3}\r\n0:00:00;{2}\r\n",
        "slot,time,p_kw\n0,00:00,{0}\n1,06:00,{1}\n",
    ],
)
def test_a_request_is_read_by_slot_or_time(runs, tmp_path, text):
    run, path = runs["converged"], tmp_path / "request.csv"
    request = (run.p_low_kw + run.width_kw / 2)[:2].round(2)
    path.write_text(text.format(*request, *(str(kw).replace(".", ",") for kw in request)))
    assert_within_limits(run.scenario, request, feederflex.dispatch(run, path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("slot,p_mw\n0,1\n", "needs the columns p_kw and either slot or time"),
        ("p_kw\n1\n", "needs the columns"),
        ("slot,p_kw\n", "no rows"),
        ("slot,p_kw\n0,\n", "line 2: p_kw: must be a number"),
        ("slot,p_kw\n0,nan\n", "line 2: p_kw: must be a number"),
        ("slot,p_kw\n0,1e999\n", "line 2: p_kw: must be a number"),
        ("slot,p_kw,q_kvar\n0,1,2\n", "q_kvar: reactive power cannot be requested"),
        ("slot,p_kw,Q (Mvar)\n0,1,2\n", "reactive power cannot be requested"),
        ("slot,p_kw\n0,1\n0,1\n", "line 3: slot 0 is also on line 2"),
        ("slot,p_kw\n0.5,1\n", "whole number from 0 to 3"),
        ("slot,p_kw\n4,1\n", "whole number from 0 to 3"),
        ("time,p_kw\n00:00,1\n07:00,1\n", "line 3: time"),
        ("slot,time,p_kw\n0,06:00,1\n", "must be the start of slot 0"),
    ],
)
def test_a_bad_request_is_refused_by_name(runs, tmp_path, text, message):
    (tmp_path / "request.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        feederflex.dispatch(runs["converged"], tmp_path / "request.csv")


def test_an_unproved_or_edited_run_is_refused(runs, folder):
    with pytest.raises(InputError, match="the run is not-converged"):
        feederflex.Dispatcher(runs["not-converged"].folder)
    rows = read_rows(folder / "envelope.csv")
    rows[1][2] = "1000"
    write_rows(folder / "envelope.csv", rows)
    with pytest.raises(InputError, match=r"changed since its run: envelope\.csv, line 2"):
        feederflex.Dispatcher(folder)


def test_nothing_is_replaced_without_force_and_no_input_ever(runs, folder, tmp_path):
    request, out = tmp_path / "request.csv", tmp_path / "out.csv"
    request.write_text(f"slot,p_kw\n0,{runs['converged'].p_up_kw[0]}\n")
    out.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        feederflex.dispatch(folder, request, out=out)
    assert out.read_text() == "mine"
    feederflex.dispatch(folder, request, out=out, force=True)
    assert read_rows(out)[0][:3] == ["device", "bus", "slot"]
    for refused in (request, folder / "devices.csv", folder, out / "below.csv", ""):
        with pytest.raises(InputError):
            feederflex.dispatch(folder, request, out=refused, force=True)


def test_the_command_writes_set_points_or_explains_a_sign_error(runs, tmp_path):
    run, request, out = runs["converged"], tmp_path / "request.csv", tmp_path / "new" / "out.csv"
    write_rows(request, [("slot", "p_kw"), *enumerate(-run.p_low_kw)])
    refused = command("dispatch", run.folder, request, "--out", out)
    assert (refused.returncode, out.exists()) == (2, False)
    assert "slots 0 to 3" in refused.stderr
    assert f"{-run.p_low_kw[1] - run.p_up_kw[1]:.3f} kW above" in refused.stderr
    assert "sign error" in refused.stderr

    write_rows(request, [("slot", "p_kw"), *enumerate(run.p_low_kw)])
    assert command("dispatch", run.folder, request, "--out", out).returncode == 0
    assert_within_limits(run.scenario, run.p_low_kw, read_columns(out))


def test_a_table_in_memory_is_read_by_its_labels(runs):
    pd = pytest.importorskip("pandas")
    run = runs["converged"]
    wanted = run.p_low_kw + run.width_kw / 3
    frame = pd.DataFrame({"slot": range(4), "time": run.envelope["time"], "p_kw": wanted})
    mixed = frame.iloc[[2, 0, 3, 1]]
    stamped = mixed.assign(time=pd.to_datetime("2024-05-01 " + mixed["time"])).drop(columns="slot")
    for request in (mixed, mixed.drop(columns="time"), stamped, mixed.to_dict("list"), frame.p_kw):
        met = feederflex.dispatch(run, request)["p_kw"].reshape(-1, 4).sum(axis=0)
        assert met == pytest.approx(wanted, abs=1e-4)
    for request, why in [
        (frame.p_kw[1:], "its index"),
        (mixed.p_kw, "its index"),
        (frame.set_index("time").p_kw, "its index"),
        (frame.assign(q_kvar=0), "q_kvar: reactive power"),
        (frame.assign(p_kw=np.nan), "p_kw: must be a number"),
        (np.ma.masked_array(wanted, [0, 1, 0, 0]), "finite number"),
        ({"p_kw": wanted}, "needs the columns"),
        ({"slot": [0], "p_kw": wanted}, "one length"),
        ({0: wanted[0]}, "one length"),
    ]:
        with pytest.raises(InputError, match=why):
            feederflex.dispatch(run, request)


def test_csv_is_not_saved_under_a_workbook_s_name(runs, tmp_path):
    with pytest.raises(InputError, match="written as CSV"):
        feederflex.dispatch(runs["converged"], runs["converged"].p_up_kw, out=tmp_path / "a.xlsx")


@pytest.mark.parametrize("flow", ["linear", "ac"])
def test_slots_before_a_lone_request_keep_nearest_to_the_uncontrolled_power(flow, tmp_path, caplog):
    scenario = with_feeder(HAMLET, power_flow=flow)
    run = feederflex.central(scenario, out=tmp_path / "run")
    wanted_kw = run.envelope["p_baseline_kw"].clip(run.p_low_kw, run.p_up_kw)
    wanted_kw[3] = run.p_up_kw[3]
    (tmp_path / "evening.csv").write_text(f"time,p_kw\n18:00,{wanted_kw[3]}\n")
    found, whole = (feederflex.dispatch(run, r) for r in (tmp_path / "evening.csv", wanted_kw))
    assert found["p_kw"] == pytest.approx(whole["p_kw"], abs=1e-3)
    assert "has no row for slots 0 to 2" in caplog.text


def test_a_lone_time_that_could_name_two_slots_is_refused(tmp_path):
    run = feederflex.central(
        replace(
            HAMLET,
            slot_minutes=20,
            profiles=Profiles(
                72,
                {name: column.repeat(18) for name, column in HAMLET.profiles.columns.items()},
                tuple(f"{slot // 3:02}:{slot % 3 * 20:02}" for slot in range(72)),
            ),
        ),
        out=tmp_path,
    )
    with pytest.raises(InputError, match="could be 00:20 or 20:00"):
        feederflex.dispatch(run, {"time": ["20"], "p_kw": [0]})


@pytest.mark.parametrize("name", ["x.json", "x.parquet", "x.HTML"])
def test_csv_is_not_written_under_the_name_of_another_format(runs, tmp_path, name):
    with pytest.raises(InputError, match=f"{name}: set-points are written as CSV"):
        feederflex.dispatch(runs["converged"], runs["converged"].p_up_kw, out=tmp_path / name)
    assert not (tmp_path / name).exists()


def test_central_takes_quiet(tmp_path):
    done = command("central", "synthetic:3", "--quiet", "--out", tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
