"""`feederflex` without acknowledgements, kept messages or checkpoints, to show what they cost."""

from math import inf

from feederflex.protocol.frames import UNNUMBERED
from feederflex.protocol.link import Link


def replace(owner: object, name: str, new: object) -> None:
    """Fail if the name has gone, or the benchmark would compare a run with itself."""
    getattr(owner, name)
    setattr(owner, name, new)


def strip() -> None:
    from feederflex.agents.hosting.saver import Saver

    def receive(link, frame, message, now):
        link.heard_at = link.echoed_at = now
        return [message]

    def send(link, kind, iteration, body, now):
        link._emit(link._frame(now, False, UNNUMBERED, iteration, body), kind, True, now)

    replace(Link, "send", send)
    replace(Link, "receive", receive)
    replace(Link, "deadline", lambda link: inf)
    replace(Link, "tick", lambda link, now: None)
    replace(Saver, "save", lambda saver, epoch, agent: None)


if __name__ == "__main__":
    from feederflex.coordinator import cli
    from feederflex.coordinator.runtimes import starters
    from feederflex.coordinator.runtimes.spawner import Spawner

    # The fork server imports this module, and so strips every host.
    replace(starters, "Spawner", lambda preload: Spawner([*preload, "benchmarks.bare"]))
    cli.main()
else:
    strip()
