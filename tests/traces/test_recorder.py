"""Responses and gates against direct quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from records import small
from scipy.integrate import quad

from fem_gelfand.traces import recorder
from fem_gelfand.traces.period import unrolled, unstated_period
from fem_gelfand.traces.recorder import Recorder, pulse

TIMES = np.linspace(0.1, 2, 20)
CLOCK = np.linspace(0, 1, 1001)
DISTANCE = 0.8
PAIRS = np.array([[0, 0], [0, 1], [0, 2]])


def field(t, background=0.0):
    t = np.maximum(t, 1e-9)
    return np.exp(background * t - DISTANCE**2 / (4 * t)) / t


def course(t):
    return np.exp(-0.5 * ((t - 0.3) / 0.03) ** 2) / (0.03 * np.sqrt(2 * np.pi))


def samples(delay=0.0, curve=0, **instrument):
    data = small(times=TIMES, dirichlet=np.ones((20, 3)), neumann=None, neumann_points=None)
    found = Recorder(replace(data, **instrument), np.arange(20), PAIRS, 1.0, DISTANCE**2 / 4)
    found.align(delay, delay)
    return found.blurred(
        [curve], field(found.nodes(binned=False) - delay, instrument.get("background", 0))[None], binned=False
    )[0]


def blurred(t):
    return quad(lambda s: course(s) * field(t - s), 0, 0.6, epsabs=1e-12)[0]


@pytest.mark.parametrize("delay", [0, 0.07, -0.05])
def test_a_response_of_any_scale_is_convolved_with_the_field(delay):
    expected = np.array([blurred(t - delay) for t in TIMES])
    found = samples(delay, response_times=CLOCK, response=-7 * course(CLOCK))
    assert found == pytest.approx(expected, rel=1e-4, abs=recorder.TRUSTED * expected.max())


@pytest.mark.parametrize("response", [False, True])
def test_uneven_gates_take_the_mean(response):
    gates, (nodes, weights) = np.linspace(0.02, 0.2, 20), np.polynomial.legendre.leggauss(12)
    curve = np.vectorize(blurred) if response else field
    expected = curve(TIMES[:, None] + gates[:, None] / 2 * nodes) @ weights / 2
    found = samples(gate=gates, **{"response_times": CLOCK, "response": course(CLOCK)} if response else {})
    assert found == pytest.approx(expected, rel=1e-4, abs=recorder.TRUSTED * expected.max())


def test_the_quadrature_converges_at_fourth_order(monkeypatch):
    expected, errors = np.array([quad(field, t - 0.05, t + 0.05)[0] / 0.1 for t in TIMES]), []
    for step in (0.4, 0.2, 0.1):
        monkeypatch.setattr(recorder, "STEP", step)
        errors.append(abs(samples(gate=0.1) - expected).max())
    assert errors[0] / errors[2] > 4**3.5


def test_a_counted_response_loses_its_dark_counts_and_dead_channels():
    shape = 3000 * course(CLOCK) / course(0.3) + 40 * np.exp(-(((CLOCK - 0.8) / 0.02) ** 2))
    counts = np.random.default_rng(0).poisson(shape + 5.0) * ((CLOCK > 0.05) & (CLOCK < 0.95))
    times, values = pulse(CLOCK, counts.astype(float))
    assert 0.15 < times[0] < 0.21
    assert values.sum() == pytest.approx(shape.sum(), rel=0.005)


def test_a_response_that_starts_at_its_peak_is_kept_whole():
    times, values = pulse(CLOCK, np.exp(-10 * CLOCK))
    assert np.array_equal(times, CLOCK) and np.array_equal(values, np.exp(-10 * CLOCK))


def test_each_sensor_is_blurred_by_its_own_response():
    responses = np.stack([course(CLOCK), course(CLOCK - 0.1), course(CLOCK)], 1)[None]
    for curve, delay in enumerate([0, 0.1, 0]):
        expected = np.array([blurred(t - delay) for t in TIMES])
        found = samples(curve=curve, response_times=CLOCK, response=responses)
        assert found == pytest.approx(expected, rel=1e-4, abs=1e-5 * expected.max())


@pytest.mark.parametrize("response", [{}, {"response_times": CLOCK, "response": course(CLOCK)}])
def test_with_a_period_the_tails_of_earlier_pulses_add_in(response):
    lags = np.linspace(0, 0.6, 601) if response else np.zeros(1)
    weights = course(lags) / course(lags).sum()
    expected = sum(field(TIMES[:, None] + 2 * k - lags, -1.5) @ weights for k in range(20))
    found = samples(period=2.0, background=-1.5, **response)
    assert found == pytest.approx(expected, rel=1e-3, abs=1e-5 * expected.max())


def periodic(cable, background, **stated):
    times = 0.01 * np.arange(200)
    u = sum(field(times + 2 * k - 0.3 - cable, background) for k in range(20))
    counts = np.random.default_rng(0).poisson(np.outer(1e4 * u + 5, np.ones(3)))
    stated |= {"response_times": times, "response": course((times - cable) % 2) + 1e-3}
    return small(times=times, dirichlet=counts, neumann=None, neumann_points=None, **stated)


def test_a_record_whose_pulse_comes_late_is_unrolled_to_begin_before_it():
    data = unrolled(periodic(1.5, -6, period=2.0))
    assert np.diff(data.times) == pytest.approx(0.01) and 1.4 < data.times[0] < 1.7
    assert data.dirichlet[:, 0] == pytest.approx(1e4 * field(data.times - 1.8, -6) + 5, abs=300)
    assert data.response == pytest.approx(course(data.response_times - 1.5) + 1e-3, abs=1e-9)
    assert unrolled(data) is data


@pytest.mark.parametrize(
    ("cable", "background", "wraps"), [(1.5, -6, True), (0.2, -1, True), (0.2, -6, False)]
)
def test_a_record_that_falls_before_its_pulse_is_told_to_state_the_period(cable, background, wraps):
    assert len(list(unstated_period(periodic(cable, background)))) == wraps
    assert not list(unstated_period(periodic(cable, background, period=2.0)))
