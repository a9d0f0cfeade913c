"""The unit of work, and what it takes to execute many."""

import sys
import traceback
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, Literal

from feederflex.coordinator import api


@dataclass(frozen=True)
class Job:
    """One call that leaves a run folder. It holds only what JSON can, so it can go anywhere."""

    function: Literal["run", "operate", "central"]
    scenario: str
    out: str
    options: dict[str, Any]

    @property
    def is_timed(self) -> bool:
        """Whether other work on the machine would show in its times and retransmissions."""
        return self.options.get("runtime") == "processes"


# Each job as it ends, in any order, with what `perform` returned. An executor that yields these
# returns early once its `stopped` says so, and leaves no work running when it is closed.
Outcomes = Generator[tuple[Job, str | None], None, None]


def perform(job: Job) -> str | None:
    """Do a job. Return None once its folder holds a verdict, and otherwise what went wrong."""
    try:
        # An unfinished run starts afresh: resuming would add to its traffic and its time.
        result = getattr(api, job.function)(job.scenario, out=job.out, force=True, **job.options)
    except Exception as error:
        print(f"{job.out}:\n{traceback.format_exc()}", file=sys.stderr, flush=True)
        return f"{type(error).__name__}: {error}"
    return result.reason if result.summary.get("broke_off") else None
