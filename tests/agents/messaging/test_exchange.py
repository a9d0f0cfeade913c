"""The rules of an exchange, at one bus."""

import itertools

import numpy as np
import pytest

from feederflex.agents.messaging.exchange import AlgorithmError, Exchange
from feederflex.agents.messaging.mail import Mail
from feederflex.protocol.encodings import Codec
from feederflex.protocol.messages import decode, encode, lane
from tests.support.coroutines import step

SHAPES = {"x": (2,), "table": (-1, 2)}
CALLS = {"u": "send_up", "p": "from_parent", "d": "send_down", "c": "from_children"}


def bus(parent="P", children="AB", exchanges=1, iteration=1, notes=None, encoding="float64"):
    mail = Mail([*parent, *children], None)
    exchange = Exchange([*parent], [*children], mail, Codec(encoding, {"x": (2,)}), SHAPES, 1088)
    exchange.open(iteration, notes or {}, exchanges)
    return exchange, mail


def play(script, parent="P", children="AB", **options):
    """Makes the calls, by their letters, and closes. Returns who was sent to, in which exchange."""
    exchange, mail = bus(parent, children, **options)
    for letter in script.replace(" ", ""):
        for sender in parent + children:
            mail.deliver(sender, 1, {})
        arguments = {"u": [{}], "d": [[{}] * len(children)]}.get(letter, [])
        if reading := getattr(exchange, CALLS[letter])(*arguments):
            step(reading)
    exchange.close()
    return " ".join(f"{message.receiver}{message.exchange}" for message in mail.outbox)


@pytest.mark.parametrize("order", ["".join(order) for order in itertools.permutations(CALLS)])
def test_any_order_will_do_if_send_up_comes_before_from_parent(order):
    if order.index("u") < order.index("p"):
        sent = play("cupd" + order, exchanges=2).split()
        assert sorted(sent) == ["A0", "A1", "B0", "B1", "P0", "P1"]
    else:
        with pytest.raises(AlgorithmError, match="send_up must come before from_parent"):
            play("cupd" + order, exchanges=2)


def test_the_ends_may_make_or_leave_out_the_calls_that_reach_nobody():
    assert play("up cupd upd", children="", exchanges=3) == "P0 P1 P2"
    assert play("cd cupd dc", parent="", children="A", exchanges=3) == "A0 A1 A2"
    assert play("", parent="", children="", exchanges=3) == ""


@pytest.mark.parametrize(
    ("script", "exchanges", "slip"),
    [
        ("cup", 1, "exchange 1 of 1 ended without send_down"),
        ("cupd u", 1, "send_up was called twice in one exchange, and `exchanges` is 1"),
        ("cupd cupd c", 2, "from_children was called twice in one exchange, and `exchanges` is 2"),
        ("cupd", 2, "2 of 2 ended without send_up and from_parent and send_down and from_children"),
        ("cup c", 2, "exchange 1 of 2 called from_children again without send_down"),
        ("cupd cud u", 3, "exchange 2 of 3 called send_up again without from_parent"),
    ],
)
def test_a_slip_is_named(script, exchanges, slip):
    with pytest.raises(AlgorithmError, match=slip):
        play(script, exchanges=exchanges)


def test_start_is_one_exchange_and_counts_as_set_up():
    exchange, mail = bus(iteration=0)
    exchange.send_up({})
    assert [message[:3] for message in mail.outbox] == [("P", "setup", 0)]
    with pytest.raises(AlgorithmError, match="`start` has only one"):
        exchange.send_up({})


def test_each_child_gets_a_copy_of_its_own_message():
    exchange, mail = bus()
    values = np.array([1.0, 2.0])
    exchange.send_down([{"x": values}, {"x": [3, 4]}])
    values[:] = 0
    sent = {message.receiver: message.fields["x"].tolist() for message in mail.outbox}
    assert sent == {"A": [1, 2], "B": [3, 4]}


def test_a_note_rides_once_on_the_next_message_to_its_receiver():
    exchange, mail = bus(parent="", exchanges=2, notes={"B": {"check.sums": 1}})
    exchange.send_down([{}, {}])
    mail.deliver("A", 1, {})
    mail.deliver("B", 1, {})
    step(exchange.from_children())
    exchange.send_down([{}, {}])
    assert [message.fields for message in mail.outbox] == [{}, {"check.sums": 1}, {}, {}]


@pytest.mark.parametrize(
    ("fields", "slip"),
    [
        ({"y": [1, 2]}, "'y' is not among"),
        ({"x": [1, 2, 3]}, r"shape \(3,\), not \(2,\)"),
        ({"table": [1, 2]}, r"shape \(2,\), not \(-1, 2\)"),
        ({"table": np.zeros((545, 2))}, "too long, with 1090 numbers"),
    ],
)
def test_a_field_must_be_as_declared(fields, slip):
    bus()[0].send_up({"x": [1, 2], "table": np.zeros((544, 2))})  # 32 a slot, and 1,024
    with pytest.raises(AlgorithmError, match=slip):
        bus()[0].send_up(fields)


def test_a_change_builds_on_the_same_exchange_of_the_iteration_before():
    exchange, mail = bus(parent="", children="A", encoding="delta8")
    child = Codec("delta8", {"x": (2,)})
    # Each change is a whole number of steps of 1, so none is rounded.
    for iteration, values in (1, [[1e6, 0], [1, 2]]), (2, [[1e6 + 127, 5], [4, 129]]):
        exchange.open(iteration, {}, 2)
        for number, x in enumerate(values):
            packed = child.shrink(lane("P", number), {"x": np.array(x, float)}, reliable=True)
            mail.deliver("A", iteration, decode(encode(packed), SHAPES))
            assert step(exchange.from_children())[0]["x"].tolist() == x
            exchange.send_down([{}])
