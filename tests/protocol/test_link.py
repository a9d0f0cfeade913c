"""Two ends of a link, with frames moved between them by hand."""

import random

import pytest

from feederflex.protocol import plain
from feederflex.protocol.link import CLEAN_PING_S, Forgotten, Link

LOST_AFTER_S = 10


class End:
    def __init__(self, name, other):
        self.ends, self.incarnation, self.saved = (name, other), -1, None
        self.wire, self.kinds = [], []  # frames under way, and the kind of each ever emitted
        self.restart(0.0)

    def restart(self, now):
        self.incarnation += 1
        self.link = Link(self.ends, self._emit, now, LOST_AFTER_S, self.incarnation)
        self.sent, self.heard = 0, []
        if self.saved:
            state, self.sent, self.heard = plain.unpack(self.saved)
            self.link.restore(state)

    def save(self):
        self.saved = plain.pack((self.link.state(), self.sent, self.heard))
        self.link.saved = self.link.received

    def send(self, now=0.0, messages=1):
        for _ in range(messages):
            self.link.send("iteration", 1, b"%d" % self.sent, now)
            self.sent += 1

    def take(self, frame, now=0.0):
        self.heard += [int(body) for body in self.link.receive(frame, frame.body, now)]

    def _emit(self, frame, kind, needed, _):
        if needed:
            self.wire.append(frame)
            self.kinds.append(kind)


@pytest.fixture
def ends():
    return End("a", "b"), End("b", "a")


def transfer(sender, receiver, now=0.0):
    frames, sender.wire = sender.wire, []
    for frame in frames:
        receiver.take(frame, now)


def settle(a, b, now=0.0, seconds=2.0):
    """Carry every frame at once, and fire every timer."""
    until = now + seconds
    while now < until:
        while a.wire or b.wire:
            transfer(a, b, now)
            transfer(b, a, now)
        now = max(now, min(a.link.deadline(), b.link.deadline()))
        a.link.tick(now)
        b.link.tick(now)
    return now


def test_acknowledgements_ride_on_data(ends):
    a, b = ends
    for step in range(100):
        for sender, receiver in ((a, b), (b, a)):
            sender.link.tick(now := step * CLEAN_PING_S / 2)
            sender.send(now)
            transfer(sender, receiver, now)
    assert a.heard == b.heard == list(range(100))
    assert set(a.kinds + b.kinds) == {"iteration"}


def test_messages_come_once_and_in_order(ends):
    a, b = ends
    a.send(messages=3)
    for index in (2, 2, 0, 1, 0):
        b.take(a.wire[index])
    assert b.heard == [0, 1, 2]


def test_a_lost_message_is_sent_again_once(ends):
    a, b = ends
    a.send()
    a.wire.clear()
    settle(a, b)
    assert b.heard == [0]
    assert a.kinds.count("retransmit") == 1


def test_a_stalled_peer_costs_no_retransmission(ends):
    a, b = ends
    a.send()
    while (now := a.link.deadline()) < 5:
        a.link.tick(now)
    settle(a, b, now)
    assert b.heard == [0]
    assert "retransmit" not in a.kinds


def test_an_idle_link_sends_heartbeats(ends):
    a, b = ends
    now = settle(a, b, seconds=3 * LOST_AFTER_S)
    assert now - min(a.link.heard_at, b.link.heard_at) <= LOST_AFTER_S / 5
    assert len(a.kinds) <= 32


def test_a_message_is_kept_until_the_peer_has_saved_it(ends):
    a, b = ends
    a.send(messages=3)
    now = settle(a, b)
    assert len(a.link.state()["kept"]) == 3
    b.save()
    settle(a, b, now)
    assert not a.link.state()["kept"]


def test_a_restarted_receiver_gets_what_followed_its_checkpoint(ends):
    a, b = ends
    a.send(messages=2)
    transfer(a, b)
    b.save()
    a.send(messages=3)
    b.restart(now := settle(a, b))
    settle(a, b, now)
    assert b.heard == [0, 1, 2, 3, 4]
    assert a.kinds.count("retransmit") == 3


def test_a_restarted_sender_does_not_repeat_what_had_arrived(ends):
    a, b = ends
    a.send(messages=3)
    a.restart(now := settle(a, b))
    a.send(now, messages=4)
    settle(a, b, now)
    assert b.heard == [0, 1, 2, 3]
    assert a.kinds.count("iteration") + a.kinds.count("retransmit") == 4


def test_a_lost_checkpoint_is_noticed(ends):
    a, b = ends
    a.send()
    transfer(a, b)
    b.save()
    b.saved = None
    b.restart(now := settle(a, b))
    with pytest.raises(Forgotten):
        settle(a, b, now)


def test_a_late_frame_is_not_taken_for_a_lost_checkpoint(ends):
    a, b = ends
    b.send()
    late = b.wire[0]
    a.send()
    transfer(a, b)
    b.save()
    now = settle(a, b)
    a.save()
    a.restart(now)
    a.take(late, now)
    a.send(now)
    settle(a, b, now)
    assert (a.heard, b.heard) == ([0], [0, 1])


def test_a_frame_of_an_older_epoch_is_discarded_and_answered(ends):
    a, b = ends
    b.link.begin_epoch(1)
    a.send()
    transfer(a, b)
    assert b.heard == []
    assert [frame.epoch for frame in b.wire] == [1]


@pytest.mark.parametrize("seed", range(4))
def test_any_history_of_faults_ends_with_every_message_delivered(seed):
    """Frames are lost, repeated and delayed at will, even past several restarts of either end."""
    rng = random.Random(seed)
    for _ in range(100):
        a, b, now = End("a", "b"), End("b", "a"), 0.0
        for _ in range(rng.randrange(200)):
            end, other = rng.sample([a, b], 2)
            action = rng.choices(
                ["send", "carry", "repeat", "lose", "tick", "save", "restart"],
                [4, 8, 1, 2, 2, 1, 1],
            )[0]
            if action == "send":
                end.send(now)
            elif action == "tick":
                end.link.tick(now := now + rng.random() / 3)
            elif action == "save":
                end.save()
            elif action == "restart":
                end.restart(now)
            elif end.wire:
                index = rng.randrange(len(end.wire))
                frame = end.wire[index] if action == "repeat" else end.wire.pop(index)
                if action != "lose":
                    other.take(frame, now)
            assert other.heard == list(range(len(other.heard)))
        for end in (a, b):
            end.send(now, messages=100 - end.sent)
        settle(a, b, now, seconds=3)
        assert a.heard == b.heard == list(range(100))
