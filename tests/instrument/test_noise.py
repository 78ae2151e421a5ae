"""The noise and the faulty sensors that a record shows, against what was put in."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from records import records, seeded, unstated

from benchmarks.reference import measure
from fem_gelfand.instrument.empty import empty_response
from fem_gelfand.instrument.noise import noise_levels, suspect_sensors
from fem_gelfand.problem.measurements import Measurements

pytestmark = pytest.mark.filterwarnings("error")
CASES = ["A2", "A10", "A2_wave"]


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


def test_stated_levels_are_returned_as_stated():
    assert noise_levels(replace(measure("A2", 0.01), noise=0.3, noise_floor=0.2)) == (0.3, 0.2, 0)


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


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("sigma", "floor"), [(0, 0), (0.01, 0), (0.1, 0), (0.01, 1e-3), (0.05, 0.05)])
@pytest.mark.parametrize("step", [1, 7])
def test_no_healthy_sensor_is_suspect(name, sigma, floor, step):
    data = unstated(name, sigma, floor=floor)
    data = replace(data, points=data.points[::step], dirichlet=data.dirichlet[:, ::step], amplitude=40)
    assert not np.concatenate(suspect_sensors(data)).any()


def test_a_lone_sensor_in_the_shadow_of_a_close_absorber_is_not_suspect():
    data = unstated("A2", floor=1e-3)
    values = data.dirichlet[:, ::5].copy()
    values[:, 2] *= 1 + 0.3 * np.expm1(-data.times / 0.02)
    assert not suspect_sensors(replace(data, points=data.points[::5], dirichlet=values))[0].any()


def test_faint_ripples_after_a_3d_wave_make_no_sensor_suspect():
    points = [[1, 1 + i / 7, 1.5] for i in range(8)]
    times = 0.005 * np.arange(1, 1001)
    data = Measurements(
        "wave", [1] * 3, [2] * 3, [0] * 3, points, times, np.ones((1000, 8)), pulse_width=0.02
    )
    values = empty_response(data, times, data.points) + 1e-6
    values[:, 3] += 1e-6 * np.sin(500 * times)
    values *= np.random.default_rng(0).uniform(0.99, 1.01, values.shape)
    assert not suspect_sensors(replace(data, dirichlet=values))[0].any()


def test_the_error_of_a_computed_record_is_no_floor():
    data = replace(unstated("A2", 0), source=[3, 1.5], neumann=None, neumann_points=None)
    values = empty_response(data, data.times, data.points)
    values[0] *= 1 + 1e-4 * np.sin(np.arange(76))
    assert noise_levels(replace(data, dirichlet=values))[1] == 0


FAULTS = {
    "gaps": lambda g, noise: np.nan * g,
    "zero": lambda g, noise: 0 * g,
    "stuck": lambda g, noise: 0 * g + 0.01,
    "loud noise": lambda g, noise: 0.05 * noise,
    "faint noise": lambda g, noise: 5e-5 * noise,
    "offset and noise": lambda g, noise: 0.1 * (1 + 1e-3 * noise),
    "dies halfway": lambda g, noise: np.where(np.arange(len(g))[:, None] < len(g) // 2, g, 0),
    "wrong sign": lambda g, noise: -g,
    "wrong gain": lambda g, noise: 1.3 * g,
}


@pytest.mark.parametrize("name", ["A10", "A2_wave"])
@pytest.mark.parametrize("floor", [0, 1e-3])
@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_sensors_are_found_and_do_not_change_the_noise(name, floor, fault):
    rng, data = np.random.default_rng(1), unstated(name, 0.01, floor=floor)
    bad = rng.permutation(76) < (6 if fault.startswith("wrong") else 19)
    values = np.where(
        bad, FAULTS[fault](data.dirichlet, rng.standard_normal(data.dirichlet.shape)), data.dirichlet
    )
    spoilt = replace(data, dirichlet=values)
    assert np.flatnonzero(suspect_sensors(spoilt)[0]).tolist() == np.flatnonzero(bad).tolist()
    assert noise_levels(spoilt) == pytest.approx(noise_levels(data), rel=0.3, abs=0)


@pytest.mark.parametrize("name", ["A10", "A2_wave"])
@pytest.mark.parametrize("floor", [0, 1e-3])
@pytest.mark.parametrize("factor", [-1, 0.07])
def test_neumann_data_of_the_wrong_sign_or_scale_are_suspect(name, floor, factor):
    data = measure(name, floor=floor)
    dirichlet, neumann = suspect_sensors(replace(data, neumann=factor * data.neumann))
    assert neumann.all() and not dirichlet.any()


@seeded
@given(records())
def test_any_record_has_finite_levels_and_masks_of_its_size(data):
    assert np.isfinite(noise_levels(data)).all()
    sizes = [len(data.points), 0 if data.neumann is None else len(data.neumann_points)]
    assert [len(mask) for mask in suspect_sensors(data)] == sizes


@pytest.mark.parametrize(("name", "until"), [("A2", 0.015), ("A2_wave", 1.7)])
def test_the_empty_response_is_the_reference_before_the_coefficient_acts(name, until):
    data = measure(name, 0)
    early = data.times < until
    empty, found = empty_response(data, data.times[early], data.points), data.dirichlet[early]
    assert np.abs(found - empty).max() < 5e-3 * found.max()
