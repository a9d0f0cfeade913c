"""The values of `objective.utility`."""

from feederflex.scenarios.utilities.log import LogUtility
from feederflex.scenarios.utilities.quadratic import QuadraticUtility
from feederflex.scenarios.utilities.utility import Utility

UTILITIES: dict[str, type[Utility]] = {"log": LogUtility, "quadratic": QuadraticUtility}
# Reserve earns from products, in place of a utility of each slot's width. `market` describes it.
RESERVE = "reserve"
