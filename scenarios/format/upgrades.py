"""The versions of the scenario format, and what a scenario stored in an earlier one means.

Both versions have the same keys, but format 1 had other defaults. A file that a user keeps gets
today's defaults whichever version it states. The copy in a run folder, an experiment or a
deployment must keep the meaning that its result was computed with, so it is upgraded here.
"""

from feederflex.scenarios.format.draft import Draft

FORMAT = 2


def upgrade(draft: Draft, version: int) -> None:
    """State each key that is absent, and whose default was another in that version."""
    if version == 1:
        draft.feeder.values.setdefault("power_flow", "linear")
        draft.feeder.values.setdefault("rating_basis", "power")
        if str(draft.objective.values.get("utility")).casefold() == "reserve":
            draft.objective.values.setdefault("baseline", "chosen")
