from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

import feederflex
from feederflex.scenarios.format.reader import load_stored
from feederflex.scenarios.inputs.moments import slots_until


def hours(start, count, spelling="%Y-%m-%d %H:%M"):
    """As Berlin's clocks show them."""
    zone = ZoneInfo("Europe/Berlin")
    first = datetime.fromisoformat(start).replace(tzinfo=zone).astimezone(UTC)
    times = ((first + timedelta(hours=n)).astimezone(zone) for n in range(count))
    return tuple(time.strftime(spelling) for time in times)


ZONED = "%Y-%m-%d %H:%M%z"
DAY, NOON = hours("2024-06-21", 24, "%H:%M"), hours("2024-06-21 12:00", 48)
SPRING, AUTUMN = hours("2024-03-31", 23), hours("2024-10-27", 25)


@pytest.mark.parametrize(
    ("moment", "labels", "after", "position"),
    [
        ("18:00", DAY, 0, 18),
        ("6:45 PM", DAY, 0, 18.75),
        ("7", DAY, 0, 7),
        ("7.30", DAY, 0, 7.5),
        ("07:00", DAY, 18, 31),
        ("18:20", DAY, 18 + 1 / 3, 18 + 1 / 3),
        ("00:00", DAY, 0, 0),
        ("24:00", DAY, 0, 24),
        ("24:00", NOON, 0, 12),
        ("07:00", NOON, 0, 19),
        ("07:00", NOON, 19.5, 43),
        ("11:00", NOON, -2, -1),
        ("2024-06-21 09:30", NOON, 5, -2.5),
        ("21.06.2024 24:00", NOON, 0, 12),
        ("2024-06-25", NOON, 0, 84),
        ("02/01/2024 03:00", hours("2024-02-01", 24), 0, 3),
        ("02/02/2024 03:00", hours("2024-02-01", 24, "%d/%m/%Y %H:%M"), 0, 27),
        ("18:00", tuple(map(str, range(24))), 0, 18),
        ("07:00", SPRING, 0, 6),
        ("02:00", SPRING, 0, 2),
        ("24:00", SPRING, 0, 23),
        ("02:30", SPRING, 2, 25.5),
        ("2024-04-01 07:00", SPRING, 0, 30),
        ("02:30", AUTUMN, 0, 2.5),
        ("02:30", AUTUMN, 2.75, 3.5),
        ("2024-10-27 03:00", AUTUMN, 0, 4),
        ("07:00", hours("2024-10-27", 25, "%H:%M"), 0, 8),
        ("07:00", hours("2024-10-27", 25, ZONED), 0, 8),
        ("2024-10-27T02:30+01:00", hours("2024-10-27", 25, ZONED), 0, 3.5),
        ("16:00Z", hours("2024-06-21", 24, ZONED), 0, 18),
        ("1718985600", hours("2024-06-21", 24, ZONED), 0, 18),
    ],
)
def test_a_time_is_placed_among_the_slots(moment, labels, after, position):
    assert slots_until(moment, labels, 60, after) == pytest.approx(position, abs=1e-12)


def test_the_start_of_a_slot_is_a_whole_number():
    labels = tuple(f"{n // 3:02}:{n % 3 * 20:02}" for n in range(72))
    assert [slots_until(label, labels, 20) for label in labels] == list(range(72))


@pytest.mark.parametrize(
    ("moment", "labels", "expected"),
    [
        *((text, DAY, "must be a time such as") for text in ("", "soon", "7.5", "730", "25:00")),
        ("Mon 07:00", NOON, "must be a time such as"),
        ("18:00-19:00", DAY, "must be one time"),
        ("07:00", None, "need a column of clock times"),
        ("07:00", ("1", "2", "3"), "need a column of clock times"),
        ("07:00", ("06:00", "09:00"), "need a column of clock times"),
        ("2024-06-21 07:00", DAY, "has a date, but the profiles have none"),
        ("07:00Z", NOON, "has a zone, but the profiles have none"),
        ("01/02/2024 07:00", NOON, "is ambiguous"),
        ("2024-10-27 02:30", AUTUMN, "comes twice"),
        ("2024-03-31 02:30", SPRING, "is skipped"),
        ("02:30", SPRING, "is skipped"),
    ],
)
def test_a_time_that_cannot_be_placed_is_refused(moment, labels, expected):
    with pytest.raises(ValueError, match=expected):
        slots_until(moment, labels, 60)


@pytest.mark.parametrize("zone", ["CEST", "(CEST)", "Europe/Berlin", "[Europe/Berlin]"])
def test_a_named_zone_is_taken_only_if_the_profiles_keep_its_clock(zone):
    in_utc = tuple(f"2025-06-10 {hour}:00+00:00" for hour in range(10, 24))
    for moment in (f"2025-06-10 22:00 {zone}", f"22:00 {zone}"):
        with pytest.raises(ValueError, match="write its offset from UTC"):
            slots_until(moment, in_utc, 60)
        assert slots_until(moment, hours("2025-06-10 12:00", 14, ZONED), 60) == 10
    assert slots_until(f"2025-06-10 22:00+02:00 {zone}", in_utc, 60) == 10


@pytest.mark.parametrize("zone", ["CEST", "(CEST) [Europe/Berlin]"])
def test_a_scenario_stored_in_format_1_keeps_its_reading_of_a_named_zone(zone, tmp_path):
    times = "".join(f"2025-06-10 {hour}:00+00:00,1\n" for hour in range(10, 24))
    (tmp_path / "p.csv").write_text(f"time,flat\n{times}")
    (tmp_path / "s.toml").write_text(f"""
        format = 1
        slot_minutes = 60
        profiles = "p.csv"
        feeder = {{ substation = "a", base_kv = 0.4, lines = [] }}
        [[evs]]
        id = "van"
        bus = "a"
        charge_kw = 5
        capacity_kwh = 90
        initial_kwh = 10
        required_kwh = 12
        arrival = "2025-06-10 20:00 {zone}"
        departure = "22:00 {zone}"
    """)
    stored = load_stored(tmp_path / "s.toml")
    assert stored.evs[0].stay(stored.profiles, 60) == (10, 12)
    with pytest.raises(feederflex.InputError, match="write its offset from UTC"):
        feederflex.load(tmp_path / "s.toml")
