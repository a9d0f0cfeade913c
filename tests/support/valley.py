"""The guide's unbalanced circuit, changed at will, and OpenDSS run as a user runs it."""

import numpy as np

import feederflex
from tests.support import ROOT

VALLEY = ROOT / "examples/valley"
MASTER = VALLEY / "master.dss"


def master_with(folder, commands, name="changed.dss"):
    (folder / name).write_text(f"{MASTER.read_text()}\n{commands}\n", encoding="utf-8")
    return folder / name


def imported_valley(folder, master=MASTER, **options):
    placed = {"pv": VALLEY / "pv.csv", "batteries": VALLEY / "batteries.csv"}
    if options.get("balanced"):
        placed = {"pv": "100%", "batteries": 2}
    day = {"profiles": str(VALLEY / "day.csv"), "slot_minutes": 240}
    out = folder / "valley.toml"
    return feederflex.import_feeder(master, out, profiles="clear", set=day, **placed | options)


def solved(scenario, folder):
    result = feederflex.central(scenario, out=folder / "run")
    assert result.status == "converged", result.reason
    return result


def opendss_after(*scripts):
    """An engine of its own, which has read the files itself."""
    from opendssdirect import dss

    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    for path in scripts:
        engine.Text.Command(f'redirect "{path}"')
    return engine


def monitored_kw(engine):
    engine.Monitors.Name("feederflex")
    channels = range(1, engine.Monitors.NumChannels(), 2)
    return np.sum([engine.Monitors.Channel(channel) for channel in channels], axis=0)
