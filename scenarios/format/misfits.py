"""Checks that an unbalanced feeder's items fit together. A balanced one never imports this."""

from collections.abc import Iterator

from feederflex.scenarios.circuit.busbar import Misfit
from feederflex.scenarios.circuit.circuit import Circuit
from feederflex.scenarios.circuit.legs import pairs_across
from feederflex.scenarios.circuit.primitives import matrices_of
from feederflex.scenarios.format.draft import Draft
from feederflex.scenarios.format.keys import EQUIPMENT
from feederflex.scenarios.inputs.mistakes import Mistakes
from feederflex.scenarios.model import KINDS, Scenario


def check_circuit(draft: Draft, scenario: Scenario, mistakes: Mistakes) -> None:
    """Put the feeder together, and place its devices. Nothing else may be wrong with them."""
    tables = {id(scenario.feeder): draft.feeder}
    for kind in ("lines", *EQUIPMENT, *KINDS):
        items = getattr(scenario if kind in KINDS else scenario.feeder, kind)
        tables |= {id(item): table for item, table in zip(items, draft.lists[kind], strict=True)}
    for misfit in _misfits(scenario):
        mistakes.add(tables[id(misfit.item)], misfit.key, misfit.problem)


def _misfits(scenario: Scenario) -> Iterator[Misfit]:
    try:
        for code in scenario.feeder.line_codes:
            matrices_of(code)
        circuit = Circuit(scenario.feeder)
    except Misfit as misfit:  # all beyond it would only repeat it
        yield misfit
        return
    for device in scenario.devices:
        try:
            pairs_across(device, circuit.busbars[device.bus])
        except Misfit as misfit:
            yield misfit
