"""The values of `feeder.power_flow`."""

from feederflex.scenarios.networks.ac import AcNetwork
from feederflex.scenarios.networks.linear import LinearNetwork
from feederflex.scenarios.networks.network import Network

NETWORKS: dict[str, type[Network]] = {"linear": LinearNetwork, "ac": AcNetwork}
