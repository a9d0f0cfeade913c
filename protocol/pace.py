"""How often to speak on a line on which nobody waits: three times in a round trip."""

from collections import deque

_TRIPS_JUDGED, _MOST_TIMED = 8, 64
# With two, a frame would often arrive just too late for a turn. More gains little, for many bytes.
_TURNS_PER_TRIP = 3


class Pace:
    def __init__(self) -> None:
        self._sent: deque[tuple[int, float]] = deque()  # serial and time, of frames not yet echoed
        self._trips_s: deque[float] = deque(maxlen=_TRIPS_JUDGED)
        self._last_sent_at = -float("inf")

    def sent(self, serial: int, now: float, is_ping: bool = False) -> None:
        self._last_sent_at = self._last_sent_at if is_ping else now
        if len(self._sent) < _MOST_TIMED:
            self._sent.append((serial, now))

    def echoed(self, seen: int, now: float) -> None:
        while self._sent and self._sent[0][0] <= seen:
            serial, sent_at = self._sent.popleft()
            if serial == seen:
                self._trips_s.append(now - sent_at)

    def period_s(self, now: float) -> float:
        """Return the time between messages, by the shortest round trip: a peer may answer late."""
        if self._trips_s:
            return min(self._trips_s) / _TURNS_PER_TRIP
        return (now - self._sent[0][1]) / _TURNS_PER_TRIP if self._sent else 0.0

    def is_ready(self, now: float) -> bool:
        """Return whether a message may go.

        It errs early, so that lines of almost the same pace do not miss every other turn.
        """
        return now >= self._last_sent_at + self.period_s(now) / 2
