"""The noise that the roughness of a record shows, against what was put in."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from records import records, seeded, unstated

from benchmarks.reference import measure
from fem_gelfand.traces.empty import empty_response
from fem_gelfand.traces.noise import with_noise
from fem_gelfand.traces.roughness import estimate_noise

pytestmark = pytest.mark.filterwarnings("error")
CASES = ["A2", "A10", "A2_wave"]


def noise_levels(data):
    return *estimate_noise(data), estimate_noise(data, neumann=True)[1]


def at_times(data, rows):
    return replace(data, times=data.times[rows], dirichlet=data.dirichlet[rows], neumann=data.neumann[rows])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("sigma", [0, 1e-4, 0.01, 0.2])
def test_relative_noise_is_found_with_no_floor(name, sigma):
    assert noise_levels(unstated(name, sigma)) == (pytest.approx(sigma, rel=0.1, abs=1e-8), 0, 0)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("floor", [1e-7, 1e-3, 1e-2])
def test_each_arrays_floor_is_found(name, floor):
    clean = measure(name, 0)
    expected = 0.03, floor * np.abs(clean.dirichlet).max(), floor * np.abs(clean.neumann).max()
    assert noise_levels(unstated(name, 0.03, floor=floor)) == pytest.approx(expected, rel=0.15)


def test_only_unstated_levels_are_filled_in():
    data = with_noise(replace(unstated("A2", 0.03), noise_floor=0.2, noise_model="gaussian"))
    assert (data.noise, data.noise_floor) == (pytest.approx(0.03 / 3**0.5, rel=0.1), 0.2)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("seed", range(3))
def test_uneven_times_gaps_and_underflow_make_no_floor(name, seed):
    rng, data = np.random.default_rng(seed), unstated(name, 0.01, seed)
    data = at_times(data, rng.random(len(data.times)) < 0.6)
    values = np.where(
        rng.random(data.dirichlet.shape) < 0.3, np.nan, data.dirichlet * (abs(data.dirichlet) > 1e-60)
    )
    assert noise_levels(replace(data, dirichlet=values)) == (pytest.approx(0.01, rel=0.15), 0, 0)


@pytest.mark.parametrize("rows", [np.s_[::100], np.s_[60::3], np.s_[:4], [0, 3, 10, 40, 150, 799]])
def test_few_samples_or_a_late_start_make_no_floor(rows):
    assert noise_levels(at_times(unstated("A2", 0.02), rows)) == (pytest.approx(0.02, rel=0.3), 0, 0)


def test_a_floor_is_found_when_negative_samples_are_clipped():
    data = unstated("A10", floor=1e-3)
    found = noise_levels(replace(data, dirichlet=np.maximum(data.dirichlet, 0)))
    assert found[1] == pytest.approx(1e-3 * data.dirichlet.max(), rel=0.2)


def test_single_precision_has_a_floor_where_it_underflows():
    data = unstated("A2")
    floor = noise_levels(replace(data, dirichlet=data.dirichlet.astype("f4")))[1]
    assert floor == pytest.approx(1.4e-45 / 12**0.5, rel=0.5, abs=0)


def test_rounding_to_fixed_decimals_is_a_floor():
    data = unstated("A2")
    assert noise_levels(replace(data, dirichlet=data.dirichlet.round(5)))[1] == pytest.approx(
        1e-5 / 12**0.5, rel=0.3
    )


def test_units_change_the_floor_and_nothing_else():
    data = unstated("A10", floor=1e-3)
    lengths = {
        key: 30 * getattr(data, key) for key in ("lower", "upper", "source", "points", "neumann_points")
    }
    other = replace(data, **lengths, times=20 * data.times, diffusivity=45, dirichlet=1e9 * data.dirichlet)
    assert noise_levels(other) == pytest.approx(np.array(noise_levels(data)) * [1, 1e9, 1], rel=1e-6)


def test_the_error_of_a_computed_record_is_no_floor():
    data = replace(unstated("A2", 0), source=[3, 1.5], neumann=None, neumann_points=None)
    values = empty_response(data, data.times, data.points)
    values[0] *= 1 + 1e-4 * np.sin(np.arange(76))
    assert noise_levels(replace(data, dirichlet=values))[1] == 0


@seeded
@given(records())
def test_any_record_has_finite_levels(data):
    assert np.isfinite(noise_levels(data.shot(0))).all()


@pytest.mark.parametrize(("name", "until"), [("A2", 0.015), ("A2_wave", 1.7)])
def test_the_empty_response_is_the_reference_before_the_coefficient_acts(name, until):
    data = measure(name, 0)
    early = data.times < until
    empty, found = empty_response(data, data.times[early], data.points), data.dirichlet[early]
    assert np.abs(found - empty).max() < 5e-3 * found.max()
