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

AVERAGED_SHARE = 0.1  # an older iterate would lie outside the limits of a newer model

_REACTIVE_EXCESS = 0.25, 1.0  # in sizes of the device
_REACTIVE_FACTOR = 2.0
LEAST_REACTIVE_SCALE, _MOST_REACTIVE_SCALE, _REACTIVE_GROWTH = 10.0, 1000.0, 3.0
_CLEAR_BIAS = 1.9  # a gap just over its tolerance gives this, where there is no breach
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


def device_penalty(turn: int, devices: Devices, old: Array, excess: Array, least: Array) -> Array:
    """Return the next penalties, [device, P or Q, 1, slot]. Q's is `least` to 1 times P's."""
    if turn < _FIRST_REACTIVE_TURN or turn not in penalties.ADAPTATIONS:
        return old
    shares = np.abs(excess[:, Q]).max(axis=1, keepdims=True) / devices.sizes[:, None, None]
    too_stiff, too_soft = shares < _REACTIVE_EXCESS[0], shares > _REACTIVE_EXCESS[1]
    reactive = old[:, Q] * _REACTIVE_FACTOR ** (1.0 * too_soft - too_stiff)
    reactive = np.minimum(np.maximum(reactive, old[:, P] * least), old[:, P])
    return np.stack([old[:, P], reactive], axis=1)


def next_reactive_scale(old: float, gap_bias: float) -> float:
    """Return the largest step scale for vars, which grows while the gap outweighs the breach.

    Where limits bind, very soft vars would promise a relief that their own limits then refuse.
    """
    new = old * _REACTIVE_GROWTH if gap_bias >= _CLEAR_BIAS else old / _REACTIVE_GROWTH
    return min(max(new, LEAST_REACTIVE_SCALE), _MOST_REACTIVE_SCALE)
