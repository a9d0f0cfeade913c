"""How far each device's day is from its forecast. The plant gives agents only what has passed."""

from feederflex.agents.learning import powers
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.devices.kind import DeviceKind, StoreKind
from feederflex.scenarios.model import Scenario


def forecast_errors(actual: Scenario, forecast: Scenario) -> dict[str, Array]:
    """Return the `values` of `ForecastErrors` for the whole day, by device, where there are any."""
    pairs = zip(actual.devices, forecast.devices, strict=True)
    found = {true.id: _errors(true, assumed, actual, forecast) for true, assumed in pairs}
    return {name: errors for name, errors in found.items() if errors.any()}


def _errors(true: DeviceKind, assumed: DeviceKind, actual: Scenario, forecast: Scenario) -> Array:
    minutes = forecast.slot_minutes
    if isinstance(true, StoreKind) and isinstance(assumed, StoreKind):
        model = assumed.dynamics(forecast.profiles, minutes)
        warmer = true.dynamics(actual.profiles, minutes).surroundings - model.surroundings
        return (1 - model.keep) * warmer / model.fill
    real, expected = (
        true.limits(actual.profiles, minutes),
        assumed.limits(forecast.profiles, minutes),
    )
    return powers(real) - powers(expected)
