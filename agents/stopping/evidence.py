"""One bus's share of the evidence: the most that it could earn at some prices, and its breaches.

Its note of pass 3 has these fields:

- SUMS: its best earning at each candidate price and at the probe; then Σ|m| and Σ|m|·breach over
  its multipliers m. The last is what the iterate's breaches have bought.
- WORST: its largest breach of a voltage limit, and the most by which its limits cross, in pu.
- OPPOSED: its best earning with opposed multipliers, where those can help.
- TRIM: the share of the width to give up, so that its limits hold.
"""

from dataclasses import dataclass

import numpy as np

from feederflex.agents.projection.direct import STORE_STEP
from feederflex.agents.site import Site
from feederflex.agents.stopping import closure, notes, trimming
from feederflex.agents.stopping.finding import Priced
from feederflex.agents.stopping.judge import CANDIDATES, OPPOSED_CANDIDATE
from feederflex.protocol.messages import Fields
from feederflex.scenarios.arrays import SIDES, Array, P

# A bus tries several sets of prices at once, as rows: the candidates, and then these two.
PROBE_ROW, OPPOSED_ROW = CANDIDATES, CANDIDATES + 1
ROWS = CANDIDATES + 2


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Where the iterate leaves a bus, once pass 2 has reached it.

    With phases, voltages begin with an axis of legs, and prices with one of devices.
    """

    voltage: Array
    v_min: Array
    v_max: Array
    multipliers: Array  # of those limits
    fixed: Array  # what its uncontrolled devices inject
    congestion: Array  # what the feeder's limits add to the prices of active and reactive power

    # The rest is zero under linear flow.
    loss_prices: Array | float = 0.0  # what the charge on losses adds to those prices
    loss_earning: float = 0.0  # the constant that goes with that charge's tangent
    line_earnings: Array | float = 0.0  # by slot, likewise for the line's share in the limits
    rating_weights: Array | float = 0.0  # the sizes of the rating's multipliers
    overload: Array | float = 0.0
    trim: Array | float = 0.0  # what the rating, and the voltage between the edges, ask for
    store_step: float = STORE_STEP  # of `Projector.best_earnings`
    withheld: Array | float = 0.0  # by slot, any width that a firm band loses and `fixed` does not


def of_bus(
    site: Site,
    point: OperatingPoint,
    setpoints: Array,
    prices: Array,
    probe: Array | None,
    warm_starts: list[list[Array]],
    edge_prices: Array | float = 0.0,
) -> Fields:
    """Return a bus's own note of pass 3. Only width that is kept back needs `edge_prices` apart."""
    earnings = _best_earnings(site, point, setpoints, prices, probe, warm_starts, edge_prices)
    weighted, worst = _breaches(site, point)
    note = {notes.SUMS: np.concatenate([earnings[:OPPOSED_ROW], weighted]), notes.WORST: worst}
    if len(earnings) > OPPOSED_ROW:
        note[notes.OPPOSED] = np.array(earnings[OPPOSED_ROW])
    return note | notes.unless_zero(notes.TRIM, _trim(point))


def priced(point: OperatingPoint, width_prices: Array, gain: float) -> Priced:
    """Return a bus's prices for `--values`."""
    multipliers, by_device = point.multipliers, point.congestion + point.loss_prices
    by_device = by_device.reshape(-1, *by_device.shape[-3:])
    injected = by_device.sum(axis=0) / max(len(by_device), 1)
    injected[P] += SIDES * width_prices
    lower, upper = multipliers.clip(max=0).sum(), multipliers.clip(0).sum()
    return Priced(injected, np.array([lower, upper, np.sum(point.rating_weights)]), gain)


def _best_earnings(
    site: Site,
    point: OperatingPoint,
    setpoints: Array,
    prices: Array,
    probe: Array | None,
    warm_starts: list[list[Array]],
    edge_prices: Array | float,
) -> Array:
    """Return the most that the bus could earn, for each row. A missing candidate earns 0."""
    multipliers = point.multipliers
    rows = ROWS if site.devices.order_reactive and not site.has_losses else OPPOSED_ROW
    power_prices = np.zeros((rows, *point.congestion.shape))
    voltage_prices = np.zeros((rows, *multipliers.shape))
    by_device = power_prices.reshape(rows, -1, 2, 2, site.slots)  # a view, with one or with each
    earnings, rounds = np.zeros(rows), [1] * rows

    candidates = slice(len(prices))
    power_prices[candidates] = point.congestion + point.loss_prices
    by_device[candidates, :, P] += SIDES * prices[:, None, None]
    voltage_prices[candidates] = multipliers
    earnings[candidates] = np.sum(point.line_earnings) + point.loss_earning
    earnings[candidates] -= (prices * point.withheld).sum(axis=1)

    # With no probe, this row puts no price on width. It is never charged for losses.
    asked = True if probe is None else probe != closure.LEFT_OUT
    power_prices[PROBE_ROW] = point.congestion * asked
    voltage_prices[PROBE_ROW] = multipliers * asked
    earnings[PROBE_ROW] = np.sum(point.line_earnings * asked)
    if probe is not None:
        by_device[PROBE_ROW, :, P] += SIDES * probe * asked
        earnings[PROBE_ROW] -= np.sum(probe * asked * point.withheld)
        rounds[PROBE_ROW] = closure.ROUNDS

    if rows > OPPOSED_ROW:
        power_prices[OPPOSED_ROW] = _opposed(point.congestion)
        by_device[OPPOSED_ROW, :, P] += SIDES * prices[OPPOSED_CANDIDATE]
        voltage_prices[OPPOSED_ROW] = _opposed(multipliers)

    limits = np.where(voltage_prices > 0, point.v_max, point.v_min)
    earnings += (voltage_prices * limits).reshape(rows, -1).sum(axis=1)
    earnings += (power_prices * point.fixed).reshape(rows, -1).sum(axis=1)
    for device, projector in enumerate(site.devices.projectors):
        starts = [row[device] for row in warm_starts]
        own = np.ascontiguousarray(by_device[:, device % by_device.shape[1]])
        if projector.device.recharges:
            own = np.concatenate([own, _band_prices(prices, probe, edge_prices)[:rows, None]], 1)
        near = setpoints[device, : projector.rows]
        earnings += projector.best_earnings(own, near, starts, rounds, point.store_step)
    return earnings


def _band_prices(prices: Array, probe: Array | None, edge_prices: Array | float) -> Array:
    """Return for each row what the band's edges earn, with nothing added for the limits."""
    band = np.zeros((ROWS, 2, prices.shape[-1]))
    band[: len(prices)] = edge_prices + SIDES * prices[:, None]
    band[PROBE_ROW] = edge_prices
    if probe is not None:
        band[PROBE_ROW] = (edge_prices + SIDES * probe) * (probe != closure.LEFT_OUT)
    band[OPPOSED_ROW] = SIDES * prices[OPPOSED_CANDIDATE]
    return band


def _opposed(values: Array) -> Array:
    """Remove the part that both trajectories share. It prices the band's place, not its width.

    Where vars can move the band as a whole, that part ends at zero. Until then, every inverter
    earns from it with its whole rating, which keeps the bound loose.
    """
    opposed: Array = (values - values[..., ::-1, :]) / 2
    return opposed


def _breaches(site: Site, point: OperatingPoint) -> tuple[Array, Array]:
    """Return the last two numbers of SUMS, and WORST."""
    nearest = np.minimum(np.maximum(point.voltage, point.v_min), point.v_max)
    weights = np.abs(point.multipliers)
    bought = float(np.vdot(weights, np.abs(point.voltage - nearest)))
    total_weight = weights.sum() + np.sum(point.rating_weights)
    bought += float(np.sum(point.rating_weights * point.overload))

    compared = np.broadcast_arrays(point.voltage, nearest, point.v_min, point.v_max)
    squared = np.array(compared) + site.v_no_load
    voltage_pu, nearest_pu, v_min_pu, v_max_pu = np.sqrt(np.maximum(squared, 0.0))
    worst = np.abs(voltage_pu - nearest_pu).max(initial=0), (v_min_pu - v_max_pu).max(initial=-1)
    return np.array([total_weight, bought]), np.array(worst)


def _trim(point: OperatingPoint) -> Array:
    above = trimming.needed(point.voltage - point.v_max)
    below = trimming.needed(point.v_min - point.voltage)
    most: Array = np.maximum(np.maximum(above, below), point.trim)
    return most
