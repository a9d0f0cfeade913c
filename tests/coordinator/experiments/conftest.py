import csv

import pytest

from feederflex.scenarios.format.writer import write_scenario
from tests.support.random_feeders import random_feeder

SIM = '[run]\nscenario = "feeder/scenario.toml"\nruntime = "sim"\n'


def write_study(folder, text):
    """An experiment file, beside a feeder of four buses and a fault plan."""
    if not (folder / "feeder").exists():
        write_scenario(random_feeder(3, buses=4, slots=3, tight=False), folder / "feeder")
        (folder / "loss.toml").write_text('[[faults]]\nkind = "drop"\nprobability = 0.5\n')
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def read_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def study(tmp_path):
    return lambda text: write_study(tmp_path, text)
