"""The settings that hold unless a run is given others. It imports nothing: `--help` reads it."""

MAX_ITERATIONS = 20_000
TOLERANCE = 0.001
SLOT_SECONDS = 5.0
MOST_SEPARATE_BUSES = 100  # a larger feeder has a process for each core, not for each bus
