"""A firm band against the certain one, for the page."""

from typing import Any

from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.analysis.range_costs import certain_edges_kw, costs_kw
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.report.charts import Axis, Chart, Series, sides
from feederflex.coordinator.report.firm_words import unpromised_in_words
from feederflex.coordinator.results.result import Result
from feederflex.scenarios.arrays import LOW, UP


def firm_view(result: Result, band: Band, axis: Axis) -> dict[str, Any]:
    """Return the charts and the figures of the page's part on the ranges."""
    problem, edges = band.problem, band.edges_kw
    certain = certain_edges_kw(band, result.summary["lost"])
    label = "if the forecast were certain"
    outer = certain
    if outer is None:
        label, outer = "these set-points on the forecast day", limits.metered_kw(problem, band.kw)
    bands = [
        Series(label, "ink edged hollow", outer[UP], outer[LOW]),
        Series("firm", "band", edges[UP], edges[LOW]),
        *sides(edges),
    ]
    widths = [
        Series(label, "ink dashed", outer[UP] - outer[LOW]),
        Series("firm", "upper", edges[UP] - edges[LOW]),
    ]
    return {
        "charts": (
            Chart("The firm band and the certain one (kW exported)", axis, bands),
            Chart("Their widths (kW)", axis, widths, covers=[0]),
        ),
        "certain_kw": None
        if certain is None
        else limits.mean_width_kw(problem, certain[UP] - certain[LOW]),
        "costs": list(costs_kw(band).items()),
        "unpromised": unpromised_in_words(result),
    }
