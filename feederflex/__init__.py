"""The flexibility band of a distribution feeder, found by one agent per bus.

The names in `__all__` are the public API. Every submodule is private and may change.
"""

__version__ = "0.2.0"

# Not from `typing`: until this file has run, the command cannot answer Ctrl-C.
TYPE_CHECKING = False

if TYPE_CHECKING:
    from feederflex.agents.algorithms.admm.asynchronous import AsyncAdmm as AsyncAdmm
    from feederflex.agents.algorithms.admm.method import Admm as Admm
    from feederflex.agents.algorithms.base import Algorithm as Algorithm
    from feederflex.agents.algorithms.base import Iterate as Iterate
    from feederflex.agents.algorithms.base import Neighbours as Neighbours
    from feederflex.agents.algorithms.pcpm.method import Pcpm as Pcpm
    from feederflex.agents.algorithms.pcpm.split import PcpmSplit as PcpmSplit
    from feederflex.agents.site import Site as Site
    from feederflex.coordinator.analysis.dispatching import Dispatcher as Dispatcher
    from feederflex.coordinator.analysis.dispatching import dispatch as dispatch
    from feederflex.coordinator.analysis.theory import device_extremes as device_extremes
    from feederflex.coordinator.analysis.theory import water_level as water_level
    from feederflex.coordinator.analysis.theory import width_bound as width_bound
    from feederflex.coordinator.analysis.verification import verify as verify
    from feederflex.coordinator.api import Interrupted as Interrupted
    from feederflex.coordinator.api import central as central
    from feederflex.coordinator.api import operate as operate
    from feederflex.coordinator.api import resume as resume
    from feederflex.coordinator.api import run as run
    from feederflex.coordinator.authoring.drafting import check as check
    from feederflex.coordinator.authoring.drafting import new as new
    from feederflex.coordinator.authoring.drafting import save as save
    from feederflex.coordinator.authoring.importing import import_feeder as import_feeder
    from feederflex.coordinator.deployment.api import agent as agent
    from feederflex.coordinator.deployment.api import deploy as deploy
    from feederflex.coordinator.experiments.api import experiment as experiment
    from feederflex.coordinator.report.api import report as report
    from feederflex.coordinator.report.trace_events import timeline as timeline
    from feederflex.coordinator.reproduction.api import reproduce as reproduce
    from feederflex.coordinator.rerunning import rerun as rerun
    from feederflex.coordinator.results.messages import read_messages as read_messages
    from feederflex.coordinator.results.result import Result as Result
    from feederflex.coordinator.results.result import read_run as read_run
    from feederflex.scenarios.errors import InputError as InputError
    from feederflex.scenarios.format.reader import load as load
    from feederflex.scenarios.model import Scenario as Scenario
else:
    # Names load on first use, so that each command pays only for the libraries that it needs.
    _HOMES = {
        "agents.algorithms.base": ["Algorithm", "Iterate", "Neighbours"],
        "agents.algorithms.admm.method": ["Admm"],
        "agents.algorithms.admm.asynchronous": ["AsyncAdmm"],
        "agents.algorithms.pcpm.method": ["Pcpm"],
        "agents.algorithms.pcpm.split": ["PcpmSplit"],
        "agents.site": ["Site"],
        "coordinator.analysis.dispatching": ["Dispatcher", "dispatch"],
        "coordinator.analysis.theory": ["device_extremes", "water_level", "width_bound"],
        "coordinator.analysis.verification": ["verify"],
        "coordinator.api": ["Interrupted", "central", "operate", "resume", "run"],
        "coordinator.authoring.drafting": ["check", "new", "save"],
        "coordinator.authoring.importing": ["import_feeder"],
        "coordinator.deployment.api": ["agent", "deploy"],
        "coordinator.experiments.api": ["experiment"],
        "coordinator.report.api": ["report"],
        "coordinator.report.trace_events": ["timeline"],
        "coordinator.reproduction.api": ["reproduce"],
        "coordinator.rerunning": ["rerun"],
        "coordinator.results.messages": ["read_messages"],
        "coordinator.results.result": ["Result", "read_run"],
        "scenarios.errors": ["InputError"],
        "scenarios.format.reader": ["load"],
        "scenarios.model": ["Scenario"],
    }
    __all__ = sorted(name for names in _HOMES.values() for name in names)

    def __getattr__(name):
        import importlib

        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"feederflex.{home}"), name)
        raise AttributeError(f"module 'feederflex' has no attribute {name!r}")

    def __dir__():
        return [*__all__, "__version__"]
