"""A certificate proves an honest band near the optimum, and no certificate proves any other."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.analysis.proof import bound_kw, proved_gap
from feederflex.coordinator.optimum.objective import objective_of
from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.coordinator.results.certificate import Certificate
from feederflex.coordinator.results.tables import write_columns
from feederflex.scenarios.arrays import P
from feederflex.scenarios.networks.ac import AcNetwork
from feederflex.scenarios.networks.linear import LinearNetwork
from feederflex.scenarios.problem import build_problem
from tests.support.feeder_with_every_device import command, edit_summary
from tests.support.random_ac_feeders import real_feeder
from tests.support.random_feeders import random_feeder
from tests.support.unbalanced_feeders import unbalanced_feeder

FEEDERS = {
    "linear": lambda: random_feeder(1, 8, 6, tight=True),
    "ac": lambda: real_feeder(7, 8, 6, tight=True),
    "phases": lambda: unbalanced_feeder(3, 5, 3),
}


@pytest.fixture(
    scope="module", params=["linear", "ac", pytest.param("phases", marks=pytest.mark.slow)]
)
def run(request, tmp_path_factory):
    out = tmp_path_factory.mktemp("proof")
    feederflex.run(FEEDERS[request.param](), out=out, runtime="sim", algorithm="admm")
    return feederflex.read_run(out)


def forgeries(certificate, count=40):
    """Each part is scaled, blurred or replaced, by anything up to ten million."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        parts = []
        for part in certificate:
            noise = rng.normal(size=part.shape) * rng.choice([0, 0, 1e-3, 1])
            scale = rng.choice([1, 1, 1, 1, 0, -1, 0.9, 1.1, 1e7])
            parts.append(scale * (part + noise * np.abs(part).max(initial=1)))
        yield Certificate(*parts)


def test_the_certificate_proves_an_honest_run(run):
    found = feederflex.verify(run, write=False)
    assert found.passed
    assert "certificate" in found.checks[-1].detail
    assert (found.summary["gap"], found.summary["proved_gap"]) == (None, found.proved_gap)
    solved = feederflex.verify(run, write=False, central=True)
    assert solved.proved_gap is None
    assert (found.central_width_kw, found.gap) == (solved.central_width_kw, solved.gap)


def test_no_prices_give_a_bound_below_the_central_optimum(run):
    band, objective = Band.of(run), objective_of(run.problem)
    own, best = band.setpoints, solve_centrally(run.problem).setpoints
    # The optimum's width, charged for its losses beyond the band's.
    least_kw = objective.score_kw(best) * objective.even_width_kw(own) / objective.score_kw(own)
    honest = Certificate.of_table(run.problem, run.certificate)
    assert honest.voltage.any() or honest.rating_real.any()
    allowance = 1e-5 if run.problem.network_model.is_convex else 2e-4
    for certificate in (honest, *forgeries(honest)):
        assert bound_kw(run.problem, own, certificate) >= (1 - allowance) * least_kw


def test_no_prices_prove_a_band_that_has_been_narrowed(run):
    band = Band.of(run)
    narrow = replace(band, kw=0.99 * band.kw + 0.01 * band.kw.mean(axis=2, keepdims=True))
    assert not narrow.assessment.breaches
    honest = Certificate.of_table(run.problem, run.certificate)
    for certificate in (honest, *forgeries(honest)):
        assert proved_gap(replace(run, certificate=certificate.table()), narrow) is None


@pytest.mark.parametrize(
    ("column", "value"),
    [("up", np.nan), ("low", 1e300), ("slot", -1), ("place", 99), ("kind", "x")],
)
def test_a_row_that_does_not_fit_proves_nothing(run, column, value):
    table = {name: values.copy() for name, values in run.certificate.items()}
    table[column][-1] = value
    assert proved_gap(replace(run, certificate=table), Band.of(run)) is None


@pytest.mark.parametrize("run", ["linear"], indirect=True)
@pytest.mark.slow
def test_what_the_certificate_leaves_in_doubt_is_solved_centrally(run, tmp_path):
    folder = shutil.copytree(run.folder, tmp_path / "run")
    assert "certificate proves" in command("verify", folder).stdout
    assert "central optimum" in command("verify", folder, "--central").stdout
    write_columns(folder / "certificate.csv", {k: v[:1] for k, v in run.certificate.items()})
    found = feederflex.verify(folder, write=False)
    assert (found.passed, found.proved_gap) == (True, None)
    assert "central optimum" in found.checks[-1].detail

    shutil.copy(run.folder / "certificate.csv", folder)
    edit_summary(folder, bound_kw=run.device_width_kw)
    assert proved_gap(feederflex.read_run(folder), Band.of(run)) is None


@pytest.mark.parametrize("model", [LinearNetwork, AcNetwork])
def test_slopes_are_those_of_the_flow(model):
    problem, rng = build_problem(real_feeder(2, 9, 4)), np.random.default_rng(0)
    network = problem.network(model)
    injected = network.injections(np.array([d.fallback for d in problem.devices]))
    of_power, move = rng.normal(size=(2, *injected.shape))
    of_voltage, of_current = rng.normal(size=(2, *injected[:, P].shape))
    of_current[0] = 0  # the substation has no line

    def total(flow):
        current = np.square(flow.leaving).sum(axis=1) / flow.voltage * model.has_losses
        return (of_power * flow.leaving).sum() + (
            of_voltage * flow.voltage + of_current * current
        ).sum()

    step = 1e-4 * np.abs(injected).max() * move
    change = total(network.flow(injected + step)) - total(network.flow(injected - step))
    slopes = model.slopes(network.flow(injected), of_power, of_voltage, of_current)
    assert (slopes * 2 * step).sum() == pytest.approx(change, rel=1e-4)
