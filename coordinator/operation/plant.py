"""The real feeder, which no agent sees: true profiles, true stores and AC flow."""

from typing import NamedTuple

import numpy as np

from feederflex.agents.learning import ForecastErrors
from feederflex.coordinator.analysis.day import in_ac
from feederflex.coordinator.operation.errors import forecast_errors
from feederflex.coordinator.operation.foresight import outlook_of
from feederflex.coordinator.optimum.limits import DEVICE_ACCURACY
from feederflex.scenarios.arrays import KW_PER_MW, LOW, UP, Array, P, Q
from feederflex.scenarios.devices.kind import StoreKind
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.store import Dynamics
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.networks.network import Flow

_ALLOWANCE = DEVICE_ACCURACY / KW_PER_MW


class SlotOutcome(NamedTuple):
    powers: Array  # [device, P or Q]
    flow: Flow
    used: Array  # by each store, after the slot
    overruled: int  # stores that left their set-point to keep a limit
    hopeless: list[Device]  # stores that run flat out, and will still miss one


class Plant:
    """Works out what set-points really do in a slot.

    It keeps no state. `used` is, for each store, that of `Store` by the true dynamics.
    """

    def __init__(self, actual: Scenario, forecast: Scenario) -> None:
        self.problem = in_ac(actual)
        devices, slots = self.problem.devices, actual.profiles.slots
        self._lower, self._upper, self._fallback = (
            np.reshape([getattr(device, name) for device in devices], (-1, 2, slots))
            for name in ("lower", "upper", "fallback")
        )
        self._ratings = np.array([device.rating or np.inf for device in devices])
        stores = {row: device.store for row, device in enumerate(devices) if device.store}
        self._rows = np.array(list(stores), int)
        self._rooms = np.empty((len(stores), 2, slots))
        self._dynamics: list[tuple[Dynamics, Dynamics]] = []
        for number, (true, assumed) in enumerate(
            zip(_stores(actual), _stores(forecast), strict=True)
        ):
            outlook = outlook_of(true, assumed, actual, forecast)
            self._rooms[number], self._fallback[self._rows[number]] = outlook
            self._dynamics.append((_dynamics(true, actual), _dynamics(assumed, forecast)))
        self._keep, self._loss = np.reshape([(s.keep, s.loss) for s in stores.values()], (-1, 2)).T
        self.unused = np.zeros(len(stores))
        self._slot_minutes = actual.slot_minutes
        # A firm band's set-points are for the forecast day, and its ranges stand for any errors.
        is_firm = bool(forecast.forecast)
        self._errors = {} if actual is forecast or is_firm else forecast_errors(actual, forecast)
        self._deviations = _happening(actual) - _happening(forecast) if is_firm else None

    def apply(self, slot: int, setpoints: Array, used: Array) -> SlotOutcome:
        """Bring each device as near to its set-point as it can go. With NaN, it falls back."""
        lower, upper, rows = self._lower[..., slot], self._upper[..., slot], self._rows
        is_set = np.isfinite(setpoints)
        if self._deviations is not None:
            setpoints = setpoints + self._deviations[..., slot]
        powers = np.where(is_set, setpoints, self._fallback[..., slot]).clip(lower, upper)
        kept, wanted = self._keep * used, powers[rows, P]
        rooms = self._rooms[:, UP, slot] - kept, -self._rooms[:, LOW, slot] - kept
        most, least = (np.minimum(room, room / self._loss) for room in rooms)
        needed = np.minimum(np.maximum(wanted, least), most)
        powers[rows, P] = given = needed.clip(lower[rows, P], upper[rows, P])
        spare = np.sqrt(np.maximum(self._ratings**2 - powers[:, P] ** 2, 0.0))
        powers[:, Q] = powers[:, Q].clip(-spare, spare)
        is_hopeless = (np.abs(given - needed) > _ALLOWANCE) & (lower < upper)[rows, P]
        return SlotOutcome(
            powers,
            self.problem.flow(powers[..., None]),
            kept + np.maximum(given, self._loss * given),
            int(((np.abs(given - wanted) > _ALLOWANCE) & is_set[rows, P]).sum()),
            [self.problem.devices[row] for row in rows[is_hopeless]],
        )

    def measured(self, slot: int, used: Array) -> dict[str, float]:
        """Return each store's level as that slot begins, in the terms of its agent's forecast."""
        found = {}
        for row, own, (true, assumed) in zip(self._rows, used, self._dynamics, strict=True):
            level = true.idle[slot - 1] - true.fill * own
            found[self.problem.devices[row].id] = (
                float(assumed.idle[slot - 1] - level) / assumed.fill
            )
        return found

    def errors(self, slot: int) -> dict[str, ForecastErrors]:
        """Return the errors measured before that slot, for each device that has had any."""
        past = {name: errors[..., :slot] for name, errors in self._errors.items()}
        return {
            name: ForecastErrors(errors.copy(), self._slot_minutes)
            for name, errors in past.items()
            if errors.any()
        }


def _happening(scenario: Scenario) -> Array:
    """Return the power that follows the day, and no set-point: [device, P or Q, slot]."""
    profiles, minutes = scenario.profiles, scenario.slot_minutes
    powers = [item.happening(item.limits(profiles, minutes)) for item in scenario.devices]
    return np.reshape(powers, (-1, 2, profiles.slots))


def _stores(scenario: Scenario) -> list[StoreKind]:
    return [device for device in scenario.devices if isinstance(device, StoreKind)]


def _dynamics(store: StoreKind, scenario: Scenario) -> Dynamics:
    return store.dynamics(scenario.profiles, scenario.slot_minutes)
