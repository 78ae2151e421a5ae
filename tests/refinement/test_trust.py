from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.instrument.empty import empty_response
from fem_gelfand.instrument.heat_record import heat_traces
from fem_gelfand.refinement.heat import HeatMisfit
from fem_gelfand.refinement.spectrum import Spectrum
from fem_gelfand.runtime.progress import Progress

SELF = MPI.COMM_SELF


def empty(noise, seed):
    data, rng = reference.measure("A2"), np.random.default_rng(seed)
    u, slope = (
        empty_response(data, data.times, data.points),
        empty_response(data, data.times, data.neumann_points, True),
    )
    dirichlet, neumann = (g * (1 + noise * rng.uniform(-1, 1, g.shape)) for g in (u, slope))
    return replace(data, dirichlet=dirichlet, neumann=neumann, noise=noise)


def misfit(data, cells):
    return HeatMisfit(heat_traces(data), cells, False, SELF, Progress(SELF, quiet=True))


def test_residual_of_the_true_coefficient_is_unit_noise():
    a = reference.truth("A2").a.reshape(60, 2, 60, 2).mean((1, 3))
    residuals = [misfit(reference.measure("A2", 0.03, seed), a.shape).residual(a) for seed in range(12)]
    assert np.mean([r.modes**2 for r in residuals]) == pytest.approx(1, abs=0.1)
    assert np.mean([r.per_sample for r in residuals]) == pytest.approx(1, abs=0.01)


def test_fit_is_near_one_and_raises_no_alarm_over_noise_draws():
    results = [
        fg.invert(reference.measure("B2", 0.03, seed), bounds=(0, None), quiet=True) for seed in range(10)
    ]
    assert not any(result.warnings for result in results)
    fits = [result.summary["fit"] for result in results]
    # Fitting takes up at most the determined modes' share of the noise.
    assert (
        1 - fits[0]["determined_modes"] / fits[0]["fitted_modes"]
        < np.mean([fit["modes"] for fit in fits])
        < 1.05
    )

    # The map counts the same modes: one for each square of the side that it gives.
    count = (1 / results[0].resolution ** 2).mean()
    assert count == pytest.approx(fits[0]["determined_modes"], rel=0.03)


def test_resolved_share_is_the_variance_that_an_estimate_explains_over_draws():
    model, size, rng = misfit(empty(0.01, 0), (12, 12)), 1.0, np.random.default_rng(0)
    model.residual(np.zeros((12, 12)))
    jacobian = model.linearise(1.0).jacobian
    spectrum, a = Spectrum(jacobian, SELF), size * rng.standard_normal((20_000, 144))
    data = a @ jacobian.T + rng.standard_normal((len(a), len(jacobian)))
    fitted = data @ np.linalg.lstsq(data, a)[0]
    explained = 1 - (a - fitted).var(0) * len(a) / (len(a) - len(jacobian)) / a.var(0)
    np.testing.assert_allclose(spectrum.resolved(size), explained, atol=0.025)
    assert spectrum.determined(size) == pytest.approx(explained.sum(), rel=0.02)


def test_quieter_data_determine_more_and_resolve_finer():
    loud, quiet = (fg.invert(reference.measure("A2", noise), quiet=True) for noise in (0.05, 0.005))
    assert quiet.summary["fit"]["determined_modes"] > 1.5 * loud.summary["fit"]["determined_modes"]
    assert (quiet.resolution < loud.resolution).all()
    assert quiet.resolution[20, 20] > 2 * quiet.resolution[-1, 20]


@pytest.mark.parametrize("bounds", [(None, None), (0, None)])
@pytest.mark.parametrize(("noise", "seed"), [(0.01, 0), (0.01, 1), (0.01, 2), (0, 0)])
def test_empty_prism_stays_empty(noise, seed, bounds):
    result = fg.invert(empty(noise, seed), bounds=bounds, quiet=True)
    assert result.converged and not result.warnings
    assert abs(result.a).max() < 0.05


@pytest.mark.parametrize(
    ("change", "bounds", "cause"),
    [
        ({}, (0, 0.3), "the bounds"),
        ({}, (None, 0), "the bounds"),
        ({"noise": 0.0}, (0, None), "the noise is understated"),
        ({"noise": 0.003}, (0, None), "the noise is understated"),
        ({"source": np.array([0.02, 0])}, (None, None), "the source's position"),
        ({"source": np.array([-0.5, 0.4])}, (None, None), "the source's position"),
        ({"amplitude": 1.5}, (None, None), "`amplitude`"),
    ],
)
def test_data_that_cannot_be_fitted_name_their_cause_first(change, bounds, cause):
    result = fg.invert(replace(reference.measure("A2"), **change), bounds=bounds, quiet=True)
    assert any(f"Likely causes: {cause}" in warning for warning in result.warnings)


def test_glitches_are_left_out():
    data = reference.measure("A2")
    hit = np.random.default_rng(5).uniform(size=data.dirichlet.shape) < 1e-3
    hit[:5] = False
    traces = heat_traces(replace(data, dirichlet=np.where(hit, 9.9e37, data.dirichlet)))
    assert np.array_equal(traces.dirichlet.weights == 0, hit)
    assert f"{hit.sum()} samples" in traces.warnings[0]


def test_rounded_coordinates_are_noticed_and_corrected():
    data = reference.measure("A2")
    rounded = replace(data, points=data.points.round(3), neumann_points=data.neumann_points.round(3))
    result = fg.invert(rounded, bounds=(0, None), quiet=True)
    assert len(result.warnings) == 1 and "sensors' positions" in result.warnings[0]
    assert reference.score(reference.truth("A2"), result.axes, result.a).error < 0.58


def test_a_slip_of_units_is_refused():
    with pytest.raises(fg.InputError, match="diffusivity"):
        fg.invert(replace(reference.measure("A2"), diffusivity=1e3), quiet=True)


@pytest.mark.parametrize("noise", [0, 1e-4, 0.05])
@pytest.mark.parametrize("name", ["A2", "A10", "SZ2"])
def test_sound_data_need_no_correction(name, noise):
    assert heat_traces(reference.measure(name, noise)).warnings == ()
