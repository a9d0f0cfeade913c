"""Set-up, which tells every agent the feeder's scales before the first iteration.

One reduce adds up the devices' sizes and finds the feeder's depth. One broadcast tells every bus
the totals. If the band must contain the uncontrolled power, `baseline` then finds that. On an
unbalanced feeder, `phase_start` always does. A firm band adds `ranges`. From the result,
`build_site` makes the `Site` that an algorithm works with.
"""

from collections.abc import Callable, Sequence
from math import hypot
from typing import NamedTuple

import numpy as np

from feederflex.agents import baseline, phase_start, ranges, stand_in, wiring_table
from feederflex.agents.ac_line import AcLine
from feederflex.agents.exclusion import ExcludedSubtrees, subtree_equivalent
from feederflex.agents.messaging.mail import Mail
from feederflex.agents.messaging.tree import Tree
from feederflex.agents.objective.base import Baseline, SubstationObjective
from feederflex.agents.objective.reserve import ReserveObjective
from feederflex.agents.objective.width import WidthObjective
from feederflex.agents.phase_start import PhaseStart
from feederflex.agents.phases.model import PhaseModel
from feederflex.agents.projection.devices import Devices
from feederflex.agents.ranges import FirmStart
from feederflex.agents.rules import Rules
from feederflex.agents.site import Site
from feederflex.protocol.encodings import DIGITS
from feederflex.protocol.messages import Fields, Shapes
from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import SIDES, Array, P
from feederflex.scenarios.networks.days import FALL, RISE
from feederflex.scenarios.networks.network import Branch
from feederflex.scenarios.problem import SIZES_PER_SCALE, Bus, Goal

SUBTREE = "setup.subtree"  # a `_Subtree`
FLEXIBLE = "setup.flexible"  # by slot, the most width that the subtree's devices could offer
FEEDER = "setup.feeder"  # a `_Feeder`
EQUIVALENT, STAND_IN_TABLE, WIRING_TABLE = "setup.fallback", "setup.beyond", "setup.wiring"
_VOLTAGE_SCALE_WITHOUT_IMPEDANCE = 1e-6

# By `on_lost`: the field with which a parent can go on without a child, and what makes it.
_IN_CASE_OF_LOSS: dict[str, tuple[str, Callable[[Bus, Sequence[Array]], Array]]] = {
    "exclude": (EQUIVALENT, subtree_equivalent),
    "bridge": (STAND_IN_TABLE, stand_in.subtree_table),
}
_WHOLE_BUSES = WIRING_TABLE, wiring_table.subtree_table


class _Subtree(NamedTuple):
    size: float  # the summed sizes of its devices
    largest_width: float
    impedance: float  # the largest sum of 2|z| on a path from its top bus
    depth: float
    iteration: float  # the latest that any of its buses has reached


class _Feeder(NamedTuple):
    power_scale: float
    voltage_scale: float
    depth: float
    v_no_load: float  # at this bus, after the taps above it
    start: float


def shapes(slots: int) -> Shapes:
    return {
        SUBTREE: (len(_Subtree._fields),),
        FLEXIBLE: (slots,),
        FEEDER: (len(_Feeder._fields),),
        EQUIVALENT: (-1, slots),
        STAND_IN_TABLE: (-1, stand_in.HEADING + 2 * slots),
        WIRING_TABLE: (-1,),
        **baseline.shapes(slots),
        **phase_start.shapes(slots),
        **ranges.shapes(slots),
    }


@record(frozen=True, eq=False)
class Scales:
    """What one bus has learnt from set-up. `Site` explains the fields that it shares."""

    size_below: tuple[float, ...]
    power_scale: float
    voltage_scale: float
    depth: int
    v_no_load: float
    start: int  # the iterations that earlier epochs used up
    flexible: Array  # FLEXIBLE, of this bus's subtree
    largest_width: float  # likewise
    uncontrolled: Array | None = None  # as `baseline` finds it, if the band must contain it
    phases: PhaseStart | None = None
    firm: FirmStart | None = None


async def set_up(
    bus: Bus, mail: Mail, iteration: int, excluded: list[str], on_lost: str, fallbacks: Fields
) -> Scales:
    """Run set-up with the children that are not `excluded`.

    `fallbacks` gains, for each child, what this bus needs to go on without it.
    """
    tree = Tree(mail, bus.line, [line for line in bus.children if line.child not in excluded])
    reports: list[Fields] = []

    def add_up(children: list[Fields]) -> Fields:
        reports.extend(children)
        totals = _subtree_totals(bus, tree.children, children, iteration)
        if on_lost in _IN_CASE_OF_LOSS:
            field, describe = _IN_CASE_OF_LOSS[on_lost] if bus.is_simple else _WHOLE_BUSES
            for line, child in zip(tree.children, children, strict=True):
                fallbacks[line.child] = child[field]
            if bus.line:
                totals[field] = describe(bus, [fallbacks[line.child] for line in bus.children])
        return totals

    totals = await tree.reduce(add_up)
    subtree = _Subtree(*totals[SUBTREE].tolist())
    told = await tree.broadcast(lambda: _feeder_scales(bus, subtree), _after_tap)
    feeder = _Feeder(*told[FEEDER].tolist())

    uncontrolled = phases = None
    if bus.wiring:
        phases = await phase_start.find_start(bus, tree, feeder.power_scale, feeder.voltage_scale)
    elif bus.baseline == "uncontrolled":
        lost = ExcludedSubtrees.at(bus, [fallbacks[name] for name in excluded])
        uncontrolled = await baseline.uncontrolled_flow(bus, tree, lost, feeder.v_no_load)
    return Scales(
        size_below=tuple(_Subtree(*report[SUBTREE].tolist()).size for report in reports),
        power_scale=feeder.power_scale,
        voltage_scale=feeder.voltage_scale,
        depth=int(feeder.depth),
        v_no_load=feeder.v_no_load,
        start=int(feeder.start),
        flexible=totals[FLEXIBLE],
        largest_width=subtree.largest_width,
        uncontrolled=uncontrolled,
        phases=phases,
        firm=await ranges.find_start(bus, tree) if bus.ranges else None,
    )


def _subtree_totals(
    bus: Bus, lines: Sequence[Branch], children: list[Fields], iteration: int
) -> Fields:
    total = _Subtree(
        size=sum(device.size for device in bus.devices),
        largest_width=sum(float(device.power_range.max()) for device in bus.devices),
        impedance=0.0,
        depth=0,
        iteration=iteration,
    )
    flexible = sum((device.reach for device in bus.devices), np.zeros(bus.slots))
    for line, report in zip(lines, children, strict=True):
        child = _Subtree(*report[SUBTREE].tolist())
        total = _Subtree(
            size=total.size + child.size,
            largest_width=total.largest_width + child.largest_width,
            impedance=max(total.impedance, child.impedance + hypot(*line.slopes)),
            depth=max(total.depth, child.depth + 1),
            iteration=max(total.iteration, child.iteration),
        )
        flexible = flexible + report[FLEXIBLE]
    return {SUBTREE: np.array(total, float), FLEXIBLE: flexible}


def _feeder_scales(substation: Bus, whole: _Subtree) -> Fields:
    feeder = _Feeder(
        power_scale=whole.size / SIZES_PER_SCALE or 1.0,
        voltage_scale=whole.impedance or _VOLTAGE_SCALE_WITHOUT_IMPEDANCE,
        depth=whole.depth,
        v_no_load=0.0 if substation.wiring else substation.v_min,  # legs' voltages are whole
        start=whole.iteration,
    )
    return {FEEDER: np.array(feeder)}


def _after_tap(line: Branch, parent: Fields) -> Fields:
    feeder = _Feeder(*parent[FEEDER].tolist())
    return {FEEDER: np.array(feeder._replace(v_no_load=feeder.v_no_load * line.gain))}


def build_site(
    bus: Bus, goal: Goal | None, scales: Scales, excluded: Fields, rules: Rules, stale: set[str]
) -> Site:
    """Return the algorithm's view of a bus. `excluded` has the equivalents of lost children.

    Each becomes a fixed injection, and narrows this bus's voltage limits.
    """
    lost = ExcludedSubtrees.at(bus, list(excluded.values()))
    fixed = sum((d.fallback for d in bus.devices if d.size == 0), np.zeros((2, bus.slots)))
    v_min = np.tile(lost.v_min - scales.v_no_load, (2, 1))
    v_max = np.tile(lost.v_max - scales.v_no_load, (2, 1))
    fixed = (fixed + lost.injection)[:, None]
    ac_line = phases = days = None
    withheld: Array | float = 0.0
    if firm := scales.firm:
        v_min, v_max = v_min + firm.voltage[FALL], v_max - firm.voltage[RISE]
        days = ranges.trial_days(bus, firm) if bus.network_model.has_losses else None
        if bus.line is None:
            withheld, fixed = firm.withheld, fixed.repeat(2, axis=1)
            fixed[P] -= SIDES * withheld
    if start := scales.phases:
        phases = PhaseModel(bus, start.terms, start.mobility, start.marginal_losses, withheld)
    elif bus.network_model.has_losses:
        ac_line = AcLine(bus.line.rating if bus.line else None, v_min, v_max, scales.uncontrolled)
    objective = None
    if goal:
        objective = _objective(bus, goal, scales)
        objective.is_firm, objective.stores_recharge = bool(scales.firm), goal.recharge
        objective.orders_edges = goal.recharge and not scales.firm
    return Site(
        name=bus.name,
        line=bus.line,
        children=tuple(line for line in bus.children if line.child not in excluded),
        slots=bus.slots,
        devices=Devices(bus.devices, bus.slots, bus.ordering == "all", rules.local_solver),
        fixed=fixed,
        v_min=v_min,
        v_max=v_max,
        v_no_load=scales.v_no_load,
        utility=objective,
        best_effort=not rules.is_reliable,
        size_below=scales.size_below,
        power_scale=scales.power_scale,
        voltage_scale=scales.voltage_scale,
        depth=scales.depth,
        power_flow=bus.power_flow,
        ac=ac_line,
        phases=phases,
        excluded_losses=lost.losses,
        withheld=withheld,
        days=days,
        digits=DIGITS[rules.encoding],
        seed=rules.seed,
        stale=stale,
    )


def _objective(substation: Bus, goal: Goal, scales: Scales) -> SubstationObjective:
    contained = None
    if scales.uncontrolled is not None:
        contained = Baseline(scales.uncontrolled[P], scales.uncontrolled[baseline.LOSSES])
    elif scales.phases and goal.baseline == "uncontrolled":
        contained = Baseline(*scales.phases.at_meter)
    # A slot in which anything is withheld counts, even if no device can make up for it.
    reach = scales.flexible + (scales.firm.withheld.sum(axis=0) if scales.firm else 0.0)
    if goal.market:
        return ReserveObjective(
            goal.market,
            scales.power_scale,
            reach,
            goal.loss_weight,
            contained,
            substation.network_model.has_losses,
        )
    utility = goal.width_utility(scales.power_scale, scales.largest_width)
    return WidthObjective(utility, goal.weights, reach, goal.loss_weight, contained)
