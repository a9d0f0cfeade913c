"""An unbalanced feeder's buses and feeds, found by a walk outwards from the source.

Each bus takes its conductors and its nominal voltage from what feeds it.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from feederflex.scenarios.arrays import Phasors
from feederflex.scenarios.circuit import primitives
from feederflex.scenarios.circuit.busbar import SQRT3, Busbar, Misfit, in_order
from feederflex.scenarios.circuit.feeds import Edge, Parts, feed_of, parts_of
from feederflex.scenarios.circuit.legs import legs_at
from feederflex.scenarios.devices.kind import DeviceKind
from feederflex.scenarios.equipment import Shunt
from feederflex.scenarios.inputs.conductors import NEUTRAL
from feederflex.scenarios.model import Feeder
from feederflex.scenarios.networks.phases.wiring import Feed, Wiring

# A relay's error passes to the legs beyond it, and grows a little with the drop on the way.
_MARGIN_PER_HALF_BAND = 1.1
_HIGHEST_USUAL_PU = 1.1
_NO_CURRENT = 1e-3  # of what a conductor would draw alone
_SINGULAR = 1e-13
# To earth, where nothing else fixes a conductor's voltage: a share of its feed's admittance.
_ANTI_FLOAT, _MOST_ANTI_FLOAT_PU = 1e-8, 1e-6


class Circuit:
    """Making one raises a Misfit at the first piece of equipment that does not fit."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._named = {bus.name for bus in feeder.buses}
        self._shunts_at: dict[str, list[Shunt]] = defaultdict(list)
        for shunt in feeder.shunts:
            self._shunts_at[shunt.bus].append(shunt)
        # By the bus's name, parents first.
        self.busbars: dict[str, Busbar] = {}
        self._feeds: dict[str, Feed] = {}
        self._shunts: dict[str, Phasors] = {}
        self._children: dict[str, list[str]] = {}
        self._walk()
        self._half_band_above, self._half_band_beyond = self._half_bands()

    def wiring(self, name: str, devices: Sequence[DeviceKind], v_max_pu: float) -> Wiring:
        bus, feeder = self.busbars[name], self._feeder
        legs, attachments = legs_at(bus, devices, needs_limits=name in self._named)
        source = None
        if name == feeder.substation:
            turn = np.exp(1j * np.radians(feeder.source_angle_deg or 0))
            phasors = bus.nominal_phasors()[list(self._feeds[name].near)]
            source = feeder.v_substation_pu * turn * phasors
        above, beyond = self._half_band_above[name], self._half_band_beyond[name]
        return Wiring(
            conductors=tuple(bus.conductors),
            base_kv=bus.phase_kv,
            feed=self._feeds[name],
            shunt=self._shunts[name],
            legs=legs,
            attachments=attachments,
            onward={child: self._feeds[child].near for child in self._children[name]},
            source=source,
            voltage_margin=_MARGIN_PER_HALF_BAND * above * min(v_max_pu, _HIGHEST_USUAL_PU),
            rating_margin=_MARGIN_PER_HALF_BAND * max(above, beyond),
            is_split=bus.is_split,
        )

    def rough_impedance(self, name: str) -> complex:
        """Return that of a bus's feed, in per unit, as if the feed were a balanced line."""
        voltages = self.busbars[name].nominal_phasors()
        block = _far_block(self._feeds[name])
        admittance = voltages.conj() @ block @ voltages or block.trace()
        impedance = complex(1 / admittance) if admittance else 0j
        return complex(max(impedance.real, 0.0), impedance.imag)

    def _walk(self) -> None:
        feeder, edges = self._feeder, _edges(self._feeder)
        codes = {code.id: code for code in feeder.line_codes}
        levels = {level.bus: (level.phase_kv, level.is_split) for level in feeder.levels}
        level = levels.get(feeder.substation, (feeder.base_kv / SQRT3, False))
        source = Busbar("", in_order(feeder.phases or ""), *level)
        first = Parts(None, [(primitives.of_source(feeder, source), None)])
        pending = [(source, feeder.substation, first)]
        while pending:
            near, name, parts = pending.pop()
            level = levels.get(name) or parts.level or (near.phase_kv, near.is_split)
            earthed = "".join(shunt.conductors for shunt in self._shunts_at[name])
            bus = Busbar(name, in_order(parts.far + earthed), *level)
            self._check_fed(bus, parts)
            bus = self._join(near, parts, bus)
            onward = {
                child: parts_of(edge, codes, bus)
                for child, edge in edges[name].items()
                if child != near.name
            }
            begun = "".join(theirs.near for theirs in onward.values())
            if (conductors := in_order(bus.conductors + begun)) != bus.conductors:
                bus = self._join(near, parts, replace(bus, conductors=conductors))
            self._children[name] = sorted(onward)
            pending += [(bus, child, theirs) for child, theirs in onward.items()]

    def _join(self, near: Busbar, parts: Parts, bus: Busbar) -> Busbar:
        """Record a bus with its feed and its shunt, and return it as it then is."""
        self._feeds[bus.name] = feed = feed_of(parts, near, bus)
        self._shunts[bus.name] = self._shunt(bus, feed)
        self.busbars[bus.name] = replace(bus, is_floating=self._is_floating(near, bus))
        return self.busbars[bus.name]

    def _is_floating(self, near: Busbar, bus: Busbar) -> bool:
        """Tell whether a bus has no neutral, and nothing that feeds it earths its phases."""
        if NEUTRAL in bus.conductors:
            return False
        if self._shifts_freely(bus.name, range(len(bus.phases))):
            return True
        feed = self._feeds[bus.name]
        rows, count = _admittance(feed)[len(feed.near) :], len(feed.near)
        follows = np.abs(rows[:, :count].sum(axis=1)) > _NO_CURRENT * np.abs(rows.diagonal(count))
        if near.name not in self.busbars or not follows.any():
            return False
        return near.is_floating or self._shifts_freely(near.name, feed.near)

    def _shifts_freely(self, name: str, conductors: Sequence[int]) -> bool:
        """Tell whether these conductors' voltages can shift together and draw next to nothing."""
        own = _far_block(self._feeds[name]) + self._shunts[name]
        drawn = own[:, list(conductors)].sum(axis=1)
        return bool((np.abs(drawn) <= _NO_CURRENT * np.abs(own.diagonal())).all())

    def _check_fed(self, bus: Busbar, parts: Parts) -> None:
        if not (parts.near and parts.far):
            raise Misfit(parts.line, (), f"no conductor runs along it to bus {bus.name!r}")
        fed = replace(bus, conductors=parts.far)
        for shunt in self._shunts_at[bus.name]:
            if shunt.g_siemens is shunt.b_siemens is None:
                fed.require(shunt.conductors.replace(NEUTRAL, ""), shunt, "conductors")

    def _shunt(self, bus: Busbar, feed: Feed) -> Phasors:
        total = np.zeros((len(bus.conductors),) * 2, complex)
        for shunt in self._shunts_at[bus.name]:
            joint = bus.phase_kv * bus.incidence(shunt.conductors)
            total += joint.T @ primitives.of_shunt(shunt, bus) @ joint
        sizes = np.linalg.svd(_far_block(feed) + total, compute_uv=False)  # the largest first
        if sizes[-1] <= _SINGULAR * sizes[0]:
            to_earth = min(_ANTI_FLOAT * sizes[0], _MOST_ANTI_FLOAT_PU) or _MOST_ANTI_FLOAT_PU
            total -= 1j * to_earth * np.eye(len(total))
        return total

    def _half_bands(self) -> tuple[dict[str, float], dict[str, float]]:
        """Return by bus the widest of any regulator in its feed or above; and in it or beyond."""
        own = {
            name: max((regulator.half_band for regulator in feed.regulators), default=0.0)
            for name, feed in self._feeds.items()
        }
        above, beyond, pairs = dict(own), dict(own), list(self._parents_and_children())
        for parent, child in pairs:
            above[child] = max(above[child], above[parent])
        for parent, child in reversed(pairs):
            beyond[parent] = max(beyond[parent], beyond[child])
        return above, beyond

    def _parents_and_children(self) -> Iterator[tuple[str, str]]:
        for parent, children in self._children.items():
            for child in children:
                yield parent, child


def _edges(feeder: Feeder) -> dict[str, dict[str, Edge]]:
    """Return each edge by both of its buses, either way round."""
    edges: dict[str, dict[str, Edge]] = defaultdict(dict)
    for line in feeder.lines:
        edges[line.from_bus][line.to_bus] = edges[line.to_bus][line.from_bus] = Edge(line)
    for kind in ("transformers", "regulators", "elements"):
        for item in getattr(feeder, kind):
            getattr(edges[item.from_bus][item.to_bus], kind).append(item)
    return edges


def _admittance(feed: Feed) -> Phasors:
    return feed.admittance_at(np.array([regulator.tap for regulator in feed.regulators]))


def _far_block(feed: Feed) -> Phasors:
    return _admittance(feed)[len(feed.near) :, len(feed.near) :]
