"""Each fault of a link, against its closed form."""

import itertools
from math import sqrt

import numpy as np
import pytest

from feederflex.protocol.channel import LONGEST_HOLD_S, MOST_QUEUED_FRAMES, Channel, distort
from feederflex.protocol.counters import Count
from feederflex.protocol.faults import Bandwidth, Burst, Chance, Delay, Distortion

FRAMES = 10_000
ENDS = ("a", "b")


def channel(*faults, ends=ENDS, seed=0, incarnation=0):
    return Channel(faults, ends, seed, incarnation)


def carry(channel, data, iteration, now):
    return channel.carry(data, iteration, now, Count())[:2]


def carried(channel, frames=FRAMES, every_s=1.0):
    """For each numbered frame, the copies that set off with it, and whether it was lost."""
    return [carry(channel, n.to_bytes(8), 1, n * every_s) for n in range(frames)]


def losses(channel, frames=FRAMES):
    return [lost for _, lost in carried(channel, frames)]


def arrivals(channel, frames=FRAMES, every_s=1.0):
    return [copy for copies, _ in carried(channel, frames, every_s) for copy in copies]


def binomial(share):
    return pytest.approx(share, abs=4 * sqrt(share * (1 - share) / FRAMES))


@pytest.mark.parametrize("probability", [0, 0.01, 0.3, 1])
def test_drop_loses_its_share(probability):
    results = carried(channel(Chance(kind="drop", probability=probability)))
    assert np.mean([lost for _, lost in results]) == binomial(probability)
    assert all(len(copies) == (not lost) for copies, lost in results)


def test_two_faults_draw_independently():
    drops = (Chance(kind="drop", probability=p) for p in (0.2, 0.5))
    assert np.mean(losses(channel(*drops))) == binomial(1 - 0.8 * 0.5)


def test_duplicate_doubles_its_share():
    results = carried(channel(Chance(kind="duplicate", probability=0.2)))
    assert np.mean([len(copies) == 2 for copies, _ in results]) == binomial(0.2)
    assert all(len(set(copies)) == 1 for copies, _ in results)


def test_corrupt_flips_one_bit_anywhere_in_its_share():
    arrived = arrivals(channel(Chance(kind="corrupt", probability=0.2)))
    changes = [int.from_bytes(data) ^ n for n, (_, data) in enumerate(arrived)]
    assert np.mean([change > 0 for change in changes]) == binomial(0.2)
    assert set(changes) == {0, *(1 << bit for bit in range(64))}


@pytest.mark.parametrize("probability", [0.2, 1])
def test_reorder_swaps_neighbouring_frames(probability):
    reordering = channel(Chance(kind="reorder", probability=probability))
    arrived = arrivals(reordering, every_s=0.001) + reordering.release(FRAMES)
    order = np.array([int.from_bytes(data) for _, data in arrived])
    assert sorted(order) == list(range(FRAMES))
    assert np.abs(order - np.arange(FRAMES)).max() == 1
    # The frame that overtakes cannot be held as well.
    assert np.mean(np.diff(order) < 0) == binomial(probability / (1 + probability))
    assert np.diff([at for at, _ in arrived]).min() >= 0


def test_a_held_frame_goes_on_if_none_follows():
    reordering = channel(Chance(kind="reorder", probability=1))
    assert carry(reordering, b"last", 1, 5.0) == ([], False)
    assert reordering.release_at == 5.0 + LONGEST_HOLD_S
    assert reordering.release(6.0) == [(6.0, b"last")]
    assert reordering.release_at is None


@pytest.mark.parametrize(("enter", "leave"), [(0.02, 0.25), (0.3, 0.6)])
def test_bursts_follow_gilbert_and_elliott(enter, leave):
    lost = losses(channel(Burst(kind="burst", enter=enter, leave=leave)), 5 * FRAMES)
    runs = [(is_loss, len(list(run))) for is_loss, run in itertools.groupby(lost)]
    assert np.mean(lost) == pytest.approx(enter / (enter + leave), rel=0.15)
    assert np.mean([n for is_loss, n in runs if is_loss]) == pytest.approx(1 / leave, rel=0.1)
    assert np.mean([n for is_loss, n in runs if not is_loss]) == pytest.approx(1 / enter, rel=0.1)


def test_jitter_is_uniform_about_the_delay():
    arrived = arrivals(channel(Delay(kind="delay", ms=30, jitter_ms=10)))
    delays_ms = 1000 * (np.array([at for at, _ in arrived]) - np.arange(FRAMES))
    quantiles = np.quantile(delays_ms, [0, 0.25, 0.5, 0.75, 1])
    assert quantiles == pytest.approx([20, 25, 30, 35, 40], abs=0.4)


def test_jitter_keeps_the_order_and_never_goes_back_in_time():
    arrived = arrivals(channel(Delay(kind="delay", ms=1, jitter_ms=50)), every_s=0.001)
    times = np.array([at for at, _ in arrived])
    assert np.diff(times).min() >= 0
    assert (times >= 0.001 * np.arange(FRAMES)).all()


def test_frames_queue_for_bandwidth_and_then_travel():
    slow = channel(Bandwidth(kind="bandwidth", kbit_s=6.4), Delay(kind="delay", ms=5))
    # 64 bits take 10 ms.
    assert [at for at, _ in arrivals(slow, 3, every_s=0)] == pytest.approx([0.015, 0.025, 0.035])
    assert carry(slow, bytes(16), 1, 1.0)[0][0][0] == pytest.approx(1.025)


def test_a_full_queue_loses_frames():
    slow = channel(Bandwidth(kind="bandwidth", kbit_s=1))
    results = carried(slow, MOST_QUEUED_FRAMES + 2, every_s=0)
    assert [lost for _, lost in results] == [False] * MOST_QUEUED_FRAMES + [True] * 2


def test_a_window_includes_both_of_its_ends():
    windowed = channel(Chance(kind="drop", probability=1, from_iteration=3, to_iteration=5))
    assert [k for k in range(9) if carry(windowed, b"x", k, 0.0)[1]] == [3, 4, 5]


@pytest.mark.parametrize(("one_way", "hit"), [(False, ["ab", "ba"]), (True, ["ab"])])
def test_a_fault_keeps_to_its_link(one_way, hit):
    fault = Chance(kind="drop", probability=1, link=ENDS, one_way=one_way)
    ways = ["ab", "ba", "ac", "cb"]
    assert [way for way in ways if losses(channel(fault, ends=tuple(way)), 1)[0]] == hit


def test_each_seed_direction_and_life_has_a_stream_of_its_own():
    fault = Chance(kind="drop", probability=0.5)
    first = losses(channel(fault))
    assert losses(channel(fault)) == first
    for other in ({"seed": 1}, {"ends": ("b", "a")}, {"incarnation": 1}):
        assert np.mean(np.equal(losses(channel(fault, **other)), first)) == binomial(0.5)


def test_false_data_scales_every_number():
    lie = Distortion(kind="false-data", bus="a", scale=0.25)
    assert distort({"x": np.array([4.0, -8.0])}, lie, 0)["x"].tolist() == [5.0, -10.0]


def test_noise_is_normal_and_depends_on_its_stream_alone():
    noise, fields = Distortion(kind="noise", bus="a", scale=0.1), {"x": np.full(FRAMES, 2.0)}
    draws = (distort(fields, noise, 7)["x"] / 2 - 1) / 0.1
    assert (draws.mean(), draws.std()) == pytest.approx((0, 1), abs=0.04)
    assert np.mean(np.abs(draws) < 1) == binomial(0.6827)
    assert (distort(fields, noise, 7)["x"] == distort(fields, noise, 7)["x"]).all()
    assert (distort(fields, noise, 7)["x"] != distort(fields, noise, 8)["x"]).all()
