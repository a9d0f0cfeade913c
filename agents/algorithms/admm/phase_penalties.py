"""What ADMM's penalties do on an unbalanced feeder, beyond `penalties`.

A penalty suits its multiplier when their ratio, the target's excess over its limit, is about as
large as the quantity can move. Two rules follow from that:

- A limit's penalty stops stiffening at that ratio. A stiffer one would hold a current still on the
  edge of its rating, where it should slide along.
- Reactive power, which mostly costs only losses, has a penalty of its own. It softens while its
  multiplier is small, and the sweep then moves it nearly all the way in one step.
"""

import numpy as np

from feederflex.agents.algorithms.admm import penalties
from feederflex.agents.phases.model import PhaseModel
from feederflex.agents.projection.devices import Devices
from feederflex.scenarios.arrays import Array, P, Q

# Multiples of a limit's natural penalty. A bus has a dozen limits, and idle ones must not add up.
SOFTEST, _STIFFEST = 1e-5, 100.0
_CURRENT_EXCESS = 0.7  # in ratings
_VOLTAGE_EXCESS = 0.02  # in roots of the mobility

_REACTIVE_EXCESS = 0.25, 1.0  # in sizes of the device
_REACTIVE_FACTOR = 2.0
_MOST_REACTIVE_SCALE = 20.0  # as a step scale
_FIRST_REACTIVE_TURN = 5  # until then the model is far from the iterates


def limit_penalty(turn: int, model: PhaseModel, old: Array, excess: Array, natural: Array) -> Array:
    """Return the next penalties of a bus's limited values."""
    if turn not in penalties.ADAPTATIONS:
        return old
    sizes, wanted = model.sizes(excess), _VOLTAGE_EXCESS * np.sqrt(model.mobility)
    wanted[model.legs :] = _CURRENT_EXCESS
    stiffened = penalties.limit_penalty(turn, old, sizes, natural, _STIFFEST, SOFTEST)
    least = np.maximum(old / penalties.SOFTEN, penalties.LEAST_WHEN_BINDING * natural)
    return np.minimum(stiffened, np.maximum(old * sizes / wanted, least))


def device_penalty(turn: int, devices: Devices, old: Array, excess: Array, scale: Array) -> Array:
    """Return the next penalties, as [device, P or Q, 1, slot]. `scale` is the step scale."""
    if turn < _FIRST_REACTIVE_TURN or turn not in penalties.ADAPTATIONS:
        return old
    shares = np.abs(excess[:, Q]).max(axis=1, keepdims=True) / devices.sizes[:, None, None]
    too_stiff, too_soft = shares < _REACTIVE_EXCESS[0], shares > _REACTIVE_EXCESS[1]
    reactive = old[:, Q] * _REACTIVE_FACTOR ** (1.0 * too_soft - too_stiff)
    reactive = np.minimum(np.maximum(reactive, old[:, P] * scale / _MOST_REACTIVE_SCALE), old[:, P])
    return np.stack([old[:, P], reactive], axis=1)
