"""Charts of the band, of what provides its width, and of its delivery."""

import numpy as np

from feederflex.coordinator.analysis.theory import water_level
from feederflex.coordinator.report import phases
from feederflex.coordinator.report.charts import Axis, Chart, Series, sides, slot_axis
from feederflex.coordinator.report.stores import stores_by_kind
from feederflex.coordinator.report.totals import Totals, both_sides, of_devices
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.results.tables import Table
from feederflex.scenarios.arrays import LOW, UP

_STORE_COLOURS = 3


def band_chart(result: Result, axis: Axis, ac: Table, is_ac: bool) -> Chart:
    """Its dashed edges are the meter's if the band is lossless, and else the devices'."""
    slots = result.scenario.profiles.slots
    if is_ac:
        words, other_kw = "at the devices", both_sides(result.devices, "p_{}_kw", slots).sum(axis=0)
    else:
        words, other_kw = "with losses", both_sides(ac, "p_{}_kw", slots)[0]
    series = [
        Series("", "band", result.p_up_kw, result.p_low_kw),
        *sides(both_sides(result.envelope, "p_{}_kw", slots)[0]),
        Series("no control", "ink dashed", result.p_baseline_kw),
        Series(f"upper, {words}", "upper dashed", other_kw[UP]),
        Series(f"lower, {words}", "lower dashed", other_kw[LOW]),
    ]
    if result.offers and result.scenario.objective.baseline_in_force == "chosen":
        series.append(Series("baseline", "store", result.envelope["p_schedule_kw"]))
    return Chart(f"The band{' at the meter' * is_ac} (kW exported)", axis, series)


def filling_chart(result: Result, axis: Axis, is_ac: bool) -> Chart:
    top_kw = Totals.of(result).instant_kw
    series = [Series("PV and loads", "pv solid", top_kw, 0 * top_kw, is_stacked=True)]
    for number, (label, stores) in enumerate(stores_by_kind(result.scenario).items()):
        edges_kw = of_devices(result, "p_{}_kw", stores).sum(axis=0)
        base_kw, top_kw = top_kw, top_kw + edges_kw[UP] - edges_kw[LOW]
        style = f"store-{number % _STORE_COLOURS} solid"
        name = label.lower() if label[1:].islower() else label
        series.append(Series(name, style, top_kw, base_kw, is_stacked=True))
    ideal = "ideal water-filling" + (", with no recharge" if result.problem.goal.recharge else "")
    series += [
        Series("width at the meter" if is_ac else "width", "upper", result.width_kw),
        Series(ideal, "ink dashed", water_level(result).width_kw),
    ]
    return Chart("Its width, and what provides it (kW)", axis, series)


def day_charts(result: Result) -> list[Chart]:
    scenario, feeder = result.scenario, result.scenario.feeder
    axis, left = slot_axis(scenario), scenario.profiles.slots - len(result.operation["slot"])
    day = {k: np.append(v, [np.nan] * left) for k, v in result.operation.items() if "_" in k}
    power = [
        Series("on offer", "band", day["p_up_kw"], day["p_low_kw"]),
        Series("requested", "lower", day["request_kw"]),
        Series("metered", "ink dashed", day["metered_kw"]),
    ]
    charts = [
        Chart("Power at the substation (kW exported)", axis, power),
        Chart("Missed (kW)", axis, [Series("missed", "bad", day["missed_kw"])], covers=[0]),
    ]
    if result.delivered_buses:
        return charts + phases.day_charts(result, axis)
    voltages = Series("all buses", "band", day["v_highest_pu"], day["v_lowest_pu"])
    limits = feeder.v_min_pu, feeder.v_max_pu
    return [*charts, Chart("True voltages (pu)", axis, [voltages], limits, least_span=0.01)]
