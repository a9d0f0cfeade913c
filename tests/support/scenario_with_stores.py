"""An evening on a small feeder with every kind of store, as a user would write it."""

from tests.support.samples import write_small

OUTSIDE_C = [5, 4, 3, 2, 1, 0, 0, -1]
PROFILES = "time,out,hot\n" + "".join(
    f"{(18 + slot) % 24:02}:00,{c},{c + 28}\n" for slot, c in enumerate(OUTSIDE_C)
)
EVENING = """\
slot_minutes = 60
profiles = "day.csv"
loads = [{ id = "house", bus = "farm", p_kw = 6, q_kvar = 2, min_fraction = 0.5 }]

[[batteries]]
id = "shed"
bus = "mill"
rating_kva = 5
capacity_kwh = 80

[[evs]]
id = "car"
bus = "mill"
charge_kw = 7
capacity_kwh = 60
initial_kwh = 20
required_kwh = 40
arrival = "19:00"
departure = "01:00"

[[heat_pumps]]
id = "home"
bus = "farm"
rated_kw = 3
cop = 3
resistance_c_per_kw = 5
capacitance_kwh_per_c = 4
min_c = 19
max_c = 22
ambient = "out"

[feeder]
substation = "grid"
base_kv = 0.4
lines = [
  { from = "grid", to = "farm", r_ohm = 0.1, x_ohm = 0.05, id = "main" },
  { from = "mill", to = "farm", r_ohm = 0.2, x_ohm = 0.06, id = "spur" },
]
"""


def write_evening(folder, profiles=PROFILES):
    return write_small(folder, EVENING, profiles)
