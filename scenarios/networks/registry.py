"""The models of power flow, by the name that each bus is told."""

from feederflex.scenarios.networks.ac import AcNetwork
from feederflex.scenarios.networks.linear import LinearNetwork
from feederflex.scenarios.networks.network import Network
from feederflex.scenarios.networks.phases.network import PhaseNetwork

# On an unbalanced feeder, `feeder.power_flow = "ac"` means "phases".
NETWORKS: dict[str, type[Network]] = {
    "linear": LinearNetwork,
    "ac": AcNetwork,
    "phases": PhaseNetwork,
}
