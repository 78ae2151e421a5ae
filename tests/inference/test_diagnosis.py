from dataclasses import replace

import numpy as np
import pytest

import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.traces.empty import empty_response


def empty(noise, seed):
    data, rng = reference.measure("A2"), np.random.default_rng(seed)
    u, slope = (
        empty_response(data, data.times, data.points),
        empty_response(data, data.times, data.neumann_points, True),
    )
    dirichlet, neumann = (g * (1 + noise * rng.uniform(-1, 1, g.shape)) for g in (u, slope))
    return replace(data, dirichlet=dirichlet, neumann=neumann, noise=noise)


def test_fit_is_near_one_and_raises_no_alarm_over_noise_draws():
    results = [
        fg.invert(reference.measure("B2", 0.03, seed), bounds=(0, None), quiet=True) for seed in range(6)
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


def test_quieter_data_determine_more_and_resolve_finer():
    loud, quiet = (fg.invert(reference.measure("A2", noise), quiet=True) for noise in (0.05, 0.005))
    assert quiet.summary["fit"]["determined_modes"] > 1.5 * loud.summary["fit"]["determined_modes"]
    assert (quiet.resolution < loud.resolution).all()
    assert quiet.resolution[20, 20] > 2 * quiet.resolution[-1, 20]


@pytest.mark.parametrize("bounds", [(None, None), (0, None)])
@pytest.mark.parametrize(("noise", "seed"), [(0.01, 0), (0.01, 1), (0, 0)])
def test_empty_prism_stays_empty(noise, seed, bounds):
    result = fg.invert(empty(noise, seed), bounds=bounds, quiet=True)
    assert result.converged and not result.warnings
    assert abs(result.a).max() < 0.05 and result.summary["features"] == []


@pytest.mark.parametrize(
    ("change", "bounds", "cause"),
    [
        ({}, (0, 0.3), "the bounds"),
        ({}, (None, 0), "the bounds"),
        ({"noise": 0.0}, (0, None), "the noise is understated"),
        ({"noise": 0.003}, (0, None), "the noise is understated"),
        ({"source": np.array([0.02, 0])}, (None, None), "`source` is about 0.02 from"),
        ({"source": np.array([-0.5, 0.4])}, (None, None), "`source` is about 0.6"),
        ({"amplitude": 1.5}, (None, None), "`amplitude`"),
    ],
)
def test_data_that_cannot_be_fitted_name_their_cause_first(change, bounds, cause):
    result = fg.invert(replace(reference.measure("A2"), **change), bounds=bounds, quiet=True)
    assert (
        cause in result.warnings[0].partition(":")[2]
        or cause in result.warnings[-1].partition("Likely cause")[2]
    )


def test_the_screening_can_be_turned_off():
    data = reference.measure("A2", samples=100)
    spiked = data.dirichlet.copy()
    spiked[50, 7] *= 3
    squares = {}
    for screen in (True, False):
        with fg.Misfit(replace(data, dirichlet=spiked), cells=10, screen=screen) as misfit:
            assert any("spike" in warning for warning in misfit.warnings) == screen
            squares[screen] = (misfit.residual(np.zeros(misfit.shape)) ** 2).sum()
    assert squares[False] != squares[True]
