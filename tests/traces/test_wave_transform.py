"""The wave-to-heat transform."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from scipy.special import ive

import fem_gelfand as fg
from benchmarks.instruments import record
from benchmarks.reference import case, measure
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.incident import incident_traces
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.traces.wave.transform import wave_to_heat


def errors(heat):
    """Of ln u and of u_x1/u against the heat case A2, which another solver computed."""
    true, t = case("A2"), heat.times[:, None]
    z, z_x1 = (CubicSpline(np.log(true["times"]), true[key])(np.log(heat.times)) for key in ("z", "z_x1"))
    log_u = z - (heat.points**2).sum(1) / (4 * t) - np.log(4 * np.pi * t)
    if heat.neumann is None:
        return np.log(heat.dirichlet) - log_u, None
    slope = heat.neumann / np.exp(log_u[:, heat.points[:, 0] == 2])
    return np.log(heat.dirichlet) - log_u, slope - (z_x1 - 1 / t)


def samples(data, rows):
    return replace(data, times=data.times[rows], dirichlet=data.dirichlet[rows], neumann=data.neumann[rows])


def spread(heat):
    """The error of a whole trace in units of the stated noise: 1 if one mode holds it all."""
    return np.sqrt(np.nansum(errors(heat)[0] ** 2, axis=0).mean() * 3) / heat.noise


def test_transform_matches_the_heat_reference():
    heat = wave_to_heat(measure("A2_wave", noise=0.0))
    assert heat.kind == "heat" and len(heat.times) >= 36
    assert heat.times[0] < 0.05 and heat.times[-1] > 1
    value, slope = errors(heat)
    assert np.abs(value).max() < 5e-6
    assert np.isfinite(slope[heat.times <= 1]).all() and np.nanmax(np.abs(slope)) < 1e-4


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("noise, floor", [(0.01, 0.0), (0.05, 0.0), (0.01, 0.01)])
def test_stated_noise_is_the_size_of_the_correlated_error(noise, floor, stated):
    data = measure("A2_wave", noise, floor=floor)
    assert 0.7 < spread(wave_to_heat(data if stated else replace(data, noise=None))) < 1.5


def test_uneven_times_and_gaps_cost_little():
    rng = np.random.default_rng(7)
    data = samples(measure("A2_wave", noise=0.0), rng.random(1600) < 0.5)
    holed = np.where(rng.random(data.dirichlet.shape) < 0.1, np.nan, data.dirichlet)
    holed[:, 7] = np.nan
    heat = wave_to_heat(replace(data, dirichlet=holed))
    assert np.isnan(heat.dirichlet[:, 7]).all() and np.isfinite(heat.dirichlet).mean() > 0.8
    assert np.nanmax(np.abs(errors(heat)[0])) < 3e-4
    assert spread(heat) < 1.5


def test_a_sensor_that_stops_early_loses_its_late_times_only():
    data = measure("A2_wave", noise=0.001)
    cut = data.dirichlet.copy()
    cut[data.times > 3, 0] = np.nan
    heat = wave_to_heat(replace(data, dirichlet=cut))
    assert np.isfinite(heat.dirichlet[heat.times < 0.1, 0]).all()
    assert np.isnan(heat.dirichlet[heat.times > 1, 0]).all()
    assert np.isfinite(heat.dirichlet[:, 1:]).all()


@pytest.mark.parametrize("end", [3.6, 4.5, 6.0])
def test_a_shorter_record_gives_earlier_times_within_their_stated_noise(end):
    data = measure("A2_wave", noise=0.0)
    heat = wave_to_heat(samples(data, data.times <= end))
    assert heat.times[-1] < end**2 / 25
    assert spread(heat) < 1 and heat.noise < 0.02


@pytest.mark.parametrize("end", [0.5, 2.0, 3.0])
def test_a_record_that_ends_too_soon_is_refused(end):
    data = measure("A2_wave")
    with pytest.raises(InputError, match="too short.*Record until t = 4.9"):
        wave_to_heat(samples(data, data.times <= end))


def test_heat_data_are_refused():
    with pytest.raises(InputError, match="wave data are needed"):
        wave_to_heat(measure("A2"))


@settings(max_examples=3, deadline=None, derandomize=True)
@given(*[st.floats(-3, 3)] * 4)
def test_units_and_origin_do_not_matter(log_length, log_speed, log_amplitude, shift):
    length, speed, amplitude = 10.0 ** np.array([log_length, log_speed, log_amplitude])
    data = samples(measure("A2_wave"), slice(1, 1200, 2))
    unit = amplitude / (length * speed)
    places = ("lower", "upper", "source", "points", "neumann_points")
    other = replace(
        data,
        **{name: (getattr(data, name) + shift) * length for name in places},
        times=data.times * length / speed,
        pulse_width=data.pulse_width * length / speed,
        dirichlet=data.dirichlet * unit,
        neumann=data.neumann * unit / length,
        speed=speed,
        amplitude=amplitude,
    )
    plain, scaled = wave_to_heat(data), wave_to_heat(other)
    np.testing.assert_allclose(scaled.times * scaled.diffusivity, plain.times * length**2, rtol=1e-6)
    np.testing.assert_allclose(scaled.dirichlet, plain.dirichlet * amplitude / length**2, rtol=1e-5)
    np.testing.assert_allclose(scaled.neumann, plain.neumann * amplitude / length**3, rtol=1e-5)
    assert scaled.noise == pytest.approx(plain.noise, rel=1e-3)
    assert wave_to_heat(replace(other, amplitude=7 * amplitude)).amplitude == pytest.approx(
        amplitude, rel=3e-3
    )


def test_constant_coefficient_in_space_grows_like_exp_at():
    # Behind the front U = √a I1(√a w) / (4πw), with w² = τ² - r².
    a, width, times = 1.5, 0.05, 0.01 * np.arange(1, 1001)
    points = np.array([[1.0, 1, 1], [2, 1.5, 1.2], [1.4, 2, 2], [2, 2, 2]])
    r = np.linalg.norm(points, axis=1)
    lag = 0.002 * (np.arange(5300) + 0.5)
    u = incident_traces(points, times, width)
    for p, distance in enumerate(r):
        x = np.sqrt(a * ((distance + lag) ** 2 - distance**2))
        pulse = np.exp(-0.5 * ((times[:, None] - distance - lag) / width) ** 2) / (np.sqrt(2 * np.pi) * width)
        u[:, p] += 0.002 * pulse @ (a * ive(1, x) * np.exp(x) / (4 * np.pi * x))
    cube = np.ones(3), np.full(3, 2.0), np.zeros(3)
    heat = wave_to_heat(Measurements("wave", *cube, points, times, u, noise=0.0, pulse_width=width))
    # The pulse shifts heat time by s²/2, in the growth as in the kernel.
    t = heat.times[:, None]
    exact = a * t - r**2 / (4 * t) - 1.5 * np.log(4 * np.pi * t)
    assert heat.times[-1] > 0.8
    assert np.abs(np.log(heat.dirichlet) - exact).max() < 1e-4


def test_a_dense_and_long_record_is_averaged_and_not_thinned():
    # With a = 0 the exact transform is the heat kernel.
    points, found = np.array([[1.0, 1.0, 1.0], [2.0, 1.5, 2.0]]), []
    for step in (0.004, 0.00025):
        times = np.r_[np.arange(-1, 8, step), np.arange(8, 3000, 0.5)]
        u = incident_traces(points, times, 0.02)
        u *= 1 + 0.05 * np.random.default_rng(0).uniform(-1, 1, u.shape)
        cube = np.ones(3), np.full(3, 2.0), np.zeros(3)
        heat = wave_to_heat(Measurements("wave", *cube, points, times, u, noise=0.05, pulse_width=0.02))
        t = heat.times[:, None]
        error = np.log(heat.dirichlet) + (points**2).sum(1) / (4 * t) + 1.5 * np.log(4 * np.pi * t)
        assert np.linalg.norm(error, axis=0).max() < 3 * heat.noise / np.sqrt(3)
        found.append(heat.noise)
    assert found[0] / found[1] == pytest.approx(4, rel=0.1)


def test_dead_sensors_do_not_bias_the_fitted_strength():
    data = measure("A2_wave")
    traces = 5 * data.dirichlet
    traces[:, :4], data = 0, replace(data, neumann=None, neumann_points=None)
    assert wave_to_heat(replace(data, dirichlet=traces)).amplitude == pytest.approx(5, rel=3e-3)


def test_a_slip_in_the_unit_of_speed_is_refused():
    with pytest.raises(InputError, match="too wide"):
        wave_to_heat(replace(measure("A2_wave"), speed=1e3))


def test_a_wavelet_without_low_frequencies_has_a_transform_too():
    heat = wave_to_heat(record("A2_wave", "ricker"))
    heat = replace(heat, dirichlet=heat.dirichlet / heat.amplitude)
    assert heat.times[-1] > 0.14 and spread(heat) < 1.5
    assert np.nanmedian(np.abs(errors(heat)[0])) < 0.02


def test_strong_contrast_is_not_called_noise():
    block = fg.Coefficient(np.pad(np.full((3, 3), 170.0), 1), lower=(1, 1), upper=(2, 2))
    sampling = {"points": block.prism.boundary_nodes([2, 2]), "times": np.linspace(0, 6, 301)[1:]}
    growing = fg.simulate(block, kind="wave", noise=0.01, pulse_width=0.06, quiet=True, **sampling)
    with pytest.raises(InputError, match="contrast is too strong"):
        wave_to_heat(growing)
    with pytest.raises(InputError, match="too noisy"):
        wave_to_heat(measure("A2_wave", floor=3))
