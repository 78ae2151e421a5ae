"""Responses and gates against direct quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from records import small
from scipy.integrate import quad

from fem_gelfand.traces import recorder
from fem_gelfand.traces.recorder import Recorder, pulse

TIMES = np.linspace(0.1, 2, 20)
CLOCK = np.linspace(0, 1, 1001)
DISTANCE = 0.8


def field(t):
    t = np.maximum(t, 1e-9)
    return np.exp(-(DISTANCE**2) / (4 * t)) / t


def course(t):
    return np.exp(-0.5 * ((t - 0.3) / 0.03) ** 2) / (0.03 * np.sqrt(2 * np.pi))


def samples(delay=0.0, **instrument):
    data = small(times=TIMES, dirichlet=np.ones((20, 3)), neumann=None, neumann_points=None)
    found = Recorder(replace(data, **instrument), np.arange(20), 1.0, DISTANCE**2 / 4)
    found.align(delay, delay)
    return found.matrix(0, binned=False) @ field(found.nodes(binned=False) - delay)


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
