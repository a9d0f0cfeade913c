"""What `sim` reports of time and traffic, against closed forms and the targets."""

import pytest

import feederflex
from feederflex.coordinator.settings.plans import built_in_plans
from tests.support.runs import (
    ENCODINGS,
    FORK,
    METHODS,
    assert_same_answer,
    chance,
    crash,
    events,
    exactly,
    method_name,
    on_tree,
    partition,
    pause,
    simulate,
    total,
)

PAIR = on_tree({"1": "0"}, slots=24)
each_method = pytest.mark.parametrize("method", METHODS, ids=method_name)


def delay(ms):
    return {"kind": "delay", "ms": ms}


@each_method
def test_a_run_replays_exactly_from_its_seed(method, tmp_path):
    faults = [chance("drop", 0.2), chance("corrupt", 0.1), crash("1", 9, 0.3), pause("3", 4, 1)]

    def record(name, seed):
        options = exactly(20) | method | {"faults": {"faults": faults}, "trace": True}
        result = feederflex.run(FORK, out=tmp_path / name, runtime="sim", seed=seed, **options)
        files = ("devices.csv", "links.csv", "convergence.csv", "events.jsonl", "trace.jsonl")
        return [result.summary["virtual_s"], *((result.folder / f).read_bytes() for f in files)]

    first = record("first", seed=5)
    assert record("again", seed=5) == first
    assert record("other", seed=6)[0] != first[0]


@each_method
def test_a_calm_run_takes_no_virtual_time_and_repeats_nothing(method):
    result = simulate(FORK, **exactly(20), **method)
    assert result.summary["virtual_s"] == 0
    assert total(result, "messages", "retransmit") == total(result, "dropped") == 0
    assert total(result, "messages", "iteration") == 2 * 4 * 20


@each_method
def test_an_iteration_on_one_line_takes_one_round_trip(method):
    short, long = (simulate(PAIR, delay(20), **exactly(n), **method) for n in (10, 30))
    assert long.summary["virtual_s"] - short.summary["virtual_s"] == pytest.approx(20 * 0.04)


@each_method
def test_time_on_a_slow_line_is_bytes_over_bandwidth(method):
    result = simulate(PAIR, {"kind": "bandwidth", "kbit_s": 1000}, **exactly(30), **method)
    # The two ends take turns, so no two frames of any size are under way at once.
    assert result.summary["virtual_s"] == pytest.approx(8 * result.summary["bytes"] / 1e6, rel=0.1)


@pytest.mark.parametrize(
    "fault",
    [crash("2", 5, 3), pause("2", 5, 3), partition(["1", "2"], 5, seconds=3)],
    ids=lambda fault: fault["kind"],
)
def test_an_outage_costs_its_length_and_is_recorded(fault):
    result = simulate(FORK, fault, **exactly(10))
    assert result.summary["virtual_s"] == pytest.approx(3, abs=0.1)
    assert result.events[0]["event"] == fault["kind"]
    assert {event["iteration"] for event in result.events} == {5}


@pytest.mark.parametrize("seed", range(6))
def test_a_partition_lasts_its_time_when_one_end_lags(seed):
    faults = partition(["0", "1"], 5, seconds=8), chance("drop", 0.4)
    result = simulate(PAIR, *faults, plan={"on_lost": "exclude"}, seed=seed, **exactly(8))
    assert not result.summary["lost"]
    assert 8 < result.summary["virtual_s"] < 12


def test_an_outage_that_the_run_never_reaches_is_recorded():
    result = simulate(FORK, crash("2", 5, 0), pause("3", 6, 1), **exactly(5))
    assert [(event["fault"], event["bus"]) for event in events(result, "unreached")] == [(2, "3")]


def test_each_encoding_sends_fewer_bytes_than_the_last():
    sizes = [simulate(PAIR, encoding=name, **exactly(10)).summary["bytes"] for name in ENCODINGS]
    assert sizes == sorted(set(sizes), reverse=True)


def test_lost_and_damaged_frames_are_counted_on_their_link():
    faults = (
        chance("drop", 0.3, link=["1", "2"], one_way=True),
        chance("corrupt", 0.3, link=["4", "1"], one_way=True),
    )
    links = (result := simulate(FORK, *faults, **exactly(100))).links
    ways = links["sender"] + links["receiver"]
    assert set(ways[links["dropped"] > 0]) == {"12"}
    assert set(ways[links["rejected"] > 0]) == {"41"}
    damaged = total(result, "rejected") + result.agents["stray_frames"].sum()
    for way, hit in (("12", total(result, "dropped")), ("41", damaged)):
        assert hit / links["messages"][ways == way].sum() == pytest.approx(0.3, abs=0.1)


@each_method
@pytest.mark.parametrize("delay_ms", [0, 70])
def test_a_tenth_of_frames_lost_costs_under_half_as_many_bytes_again(method, delay_ms):
    scenario, options = on_tree({"1": "0", "2": "1", "3": "1"}, slots=96), exactly(60) | method
    lossy = simulate(scenario, chance("drop", 0.1), delay(delay_ms), **options)
    assert lossy.summary["bytes"] <= 1.5 * simulate(scenario, **options).summary["bytes"]


@pytest.mark.parametrize(("loss", "most_overhead"), [(0, 0.02), (0.1, 0.2)])
@pytest.mark.parametrize("slow", [delay(100), delay(2000), {"kind": "bandwidth", "kbit_s": 5}])
def test_pings_do_not_crowd_a_long_or_slow_link(slow, loss, most_overhead):
    result = simulate(PAIR, chance("drop", loss), slow, plan={"lost_after_s": 120}, **exactly(100))
    assert total(result, "bytes", "control") < most_overhead * total(result, "bytes", "iteration")


@pytest.mark.parametrize("loss", [0.8, 0.9, 0.95])
@pytest.mark.parametrize("scope", [{}, {"link": ["0", "1"], "one_way": True}])
def test_control_traffic_grows_only_as_the_tries_that_a_frame_needs(loss, scope):
    result = simulate(PAIR, chance("drop", loss, **scope), **exactly(40))
    tries = total(result, "messages", "setup", "iteration") / (1 - loss)
    assert total(result, "messages", "control") < 10 * tries
    assert total(result, "messages", "retransmit") < 3 * tries
    assert_same_answer(result, simulate(PAIR, **exactly(40)))


def test_copies_end_soon_after_heavy_loss_does():
    spell = chance("drop", 0.9, to_iteration=10)
    short, long = (simulate(PAIR, spell, **exactly(n)) for n in (40, 80))
    assert total(long, "messages", "retransmit") == total(short, "messages", "retransmit") > 0


@each_method
@pytest.mark.parametrize("name", built_in_plans())
def test_a_built_in_plan_changes_only_time_and_traffic(method, name, tmp_path):
    options = exactly(10) | method
    result = feederflex.run(FORK, out=tmp_path, runtime="sim", faults=name, **options)
    assert_same_answer(result, simulate(FORK, **options))
    assert result.summary["virtual_s"] > 0
    assert not events(result, "lost")
