"""Simulated instruments, against quadrature of the heat kernel and closed forms of waves."""

import numpy as np
import pytest
from scipy.integrate import quad

import fem_gelfand as fg
from fem_gelfand.problem.incident import incident
from fem_gelfand.problem.instrument import Instrument

EMPTY = fg.Coefficient(np.zeros((1, 1)), [1, 1], [2, 2], source=[0.5, 1.5])
TIMES = 0.1 * np.arange(1, 21) - 0.05
LAGS = np.linspace(-0.05, 0.25, 61)


def record(points=((2, 1.5),), noise=0.0, **traits):
    return fg.simulate(
        EMPTY, points=points, times=TIMES, noise=noise, instrument=Instrument(**traits), quiet=True
    )


def kernel(t, r=1.5):
    return np.exp(-(r**2) / (4 * t)) / (4 * np.pi * t) if t > 0 else 0.0


def bell(t, centre=0.1, width=0.03):
    return np.exp(-0.5 * ((t - centre) / width) ** 2) / (np.sqrt(2 * np.pi) * width)


def test_a_gate_takes_the_mean_even_of_the_faint_first_samples():
    data = record(gate=0.1, delay=0.01)
    means = [quad(kernel, t - 0.06, t + 0.04, epsabs=0)[0] / 0.1 for t in TIMES]
    assert data.gate == 0.1 and data.neumann is None
    assert data.dirichlet[:, 0] == pytest.approx(means, rel=1e-4)


@pytest.mark.parametrize("gate", [None, 1e-3])
def test_a_response_is_convolved_with_the_field(gate):
    data = record(response_times=LAGS, response=500 * bell(LAGS), gate=gate)
    seen = [quad(lambda lag, t=t: bell(lag) * kernel(t - lag), -0.05, 0.25, epsabs=0)[0] for t in TIMES]
    assert data.dirichlet[:, 0] == pytest.approx(seen, rel=1e-3)


def test_a_wavelet_and_the_pulse_are_stated_as_one():
    times, width = np.linspace(1, 2.5, 40), np.hypot(0.03, 0.1)
    instrument = Instrument(response_times=LAGS, response=bell(LAGS))
    options = {"points": [[2, 1.5]], "times": times, "pulse_width": 0.1, "quiet": True}
    data = fg.simulate(EMPTY, kind="wave", instrument=instrument, **options)
    assert data.pulse_width is None
    assert data.response == pytest.approx(bell(data.response_times, width=width), abs=1e-4)
    assert data.dirichlet[:, 0] == pytest.approx(incident(2, np.array(1.5), times - 0.1, width), abs=2e-4)


def test_each_curve_has_a_gain_and_a_delay_that_the_reference_shares():
    data = record([[2, 1.5]] * 300, gains=0.2, jitter=0.005, reference=True)
    assert np.array_equal(data.dirichlet, data.reference)
    # To first order in the delay d, the logarithm gains -d ∂ ln u/∂t.
    t = TIMES[5:]
    logs = np.log(data.dirichlet[5:] / np.array([kernel(x) for x in t])[:, None])
    gains, delays = np.linalg.lstsq(np.c_[1 + 0 * t, 1 / t - 1.5**2 / (4 * t**2)], logs)[0]
    assert gains.std() == pytest.approx(0.2, rel=0.15) and delays.std() == pytest.approx(0.005, rel=0.15)


def test_counts_are_poisson_over_the_dark_level():
    data, u = record([[2, 1.5]] * 2000, counts=100, dark=3), np.array([kernel(t) for t in TIMES])
    assert data.noise_model == "counts" and data.noise is None
    assert data.dirichlet.mean(1) == pytest.approx(100 * u / u.max() + 3, rel=0.05)
    assert data.dirichlet.var(1) == pytest.approx(data.dirichlet.mean(1), rel=0.15)


def test_gaussian_noise_has_the_stated_deviation():
    data = record([[2, 1.5]] * 200, noise=0.02, gaussian=True)
    zeta = (data.dirichlet / record().dirichlet - 1) / 0.02
    assert data.noise_model == "gaussian" and zeta.std() == pytest.approx(1, rel=0.05) and zeta.max() > 3


@pytest.mark.parametrize(
    ("traits", "cause"),
    [
        ({"counts": -1}, "counts"),
        ({"counts": 10, "gaussian": True}, "gaussian"),
        ({"counts": 10, "noise": 0.01}, "noise"),
        ({"counts": 10, "delay": 5}, "No photon"),
        ({"gate": 0}, "gate"),
        ({"jitter": np.nan}, "jitter"),
        ({"response": bell(LAGS)}, "response_times"),
        ({"response_times": LAGS, "response": -bell(LAGS)}, "area"),
    ],
)
def test_bad_instruments_are_refused(traits, cause):
    with pytest.raises(fg.InputError, match=cause):
        record(**traits)
