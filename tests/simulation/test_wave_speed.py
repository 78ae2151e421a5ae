"""Simulated waves through a change of speed, against the series of a cylinder and of a sphere."""

import numpy as np
import pytest
from ranks import on_ranks

import fem_gelfand as fg
from benchmarks.series import ball_cells, ball_series, ball_traces
from fem_gelfand.cli import main
from fem_gelfand.problem.prism import Prism

SOURCES = np.array([[-2, 0.5, 0.3], [0.4, 1.5, 0]])
POINTS = np.array([[1, 0, 0], [1, 0.7, 0.2], [-1, 0.2, 0], [0.3, -1, 1]])
REFERENCE = fg.Instrument(reference=True)


def ball(dim, cells, speed, around=3.0):
    """Of radius 0.6, with `speed` times the speed around it."""
    prism = Prism(-np.ones(dim), np.ones(dim))
    m = (speed**-2 - 1) * ball_cells(prism, (cells,) * dim, np.zeros(dim), 0.6)
    return fg.Coefficient(0 * m, prism.lower, prism.upper, speed=around / np.sqrt(1 + m))


def scattered(coefficient, sources=SOURCES, **options):
    dim = coefficient.prism.dim
    layout = {"source": sources[:, :dim], "points": POINTS[:, :dim], "instrument": REFERENCE}
    data = fg.simulate(coefficient, kind="wave", quiet=True, **layout, **options)
    return data.dirichlet - data.reference


def error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize(("dim", "cells", "omega"), [(2, (64, 192), 6), (3, (24, 48), 3)])
def test_spectra_converge_to_the_series(dim, cells, omega):
    exact = ball_series(SOURCES[:, :dim], POINTS[:, :dim], 1j * omega, 0.6, 0.8) / 3**2
    frequency = 3 * omega / (2 * np.pi)
    coarse, fine = (error(scattered(ball(dim, n, 0.8), frequencies=[frequency])[:, 0], exact) for n in cells)
    assert fine < min(3e-3, coarse / 3)


@pytest.mark.parametrize("speed", [0.8, 1.25])
def test_traces_agree_with_the_series(speed):
    times = np.linspace(0.01, 1.6, 160)
    exact = ball_traces(SOURCES[:1, :2], POINTS[:, :2], 3 * times, 0.12, 0.6, speed) / 3
    assert error(scattered(ball(2, 200, speed), SOURCES[:1], times=times, pulse_width=0.04), exact) < 5e-3


def test_at_one_frequency_a_stands_for_a_change_of_speed():
    one = ball(2, 16, 0.8)
    other = fg.Coefficient((2 * np.pi) ** 2 * one.contrast(3), one.lower, one.upper)
    np.testing.assert_allclose(
        scattered(other, frequencies=[1], speed=3), scattered(one, frequencies=[1]), 1e-5
    )


def test_two_ranks_write_what_one_does(tmp_path):
    one = ball(2, 16, 0.8)
    np.savez(tmp_path / "c.npz", speed=one.speed, lower=one.lower, upper=one.upper)
    flags = (
        f"simulate --coefficient {tmp_path}/c.npz --kind wave --frequencies 2 1 3 --noise 0.01 -q -o".split()
    )
    assert main([*flags, str(tmp_path / "one.npz")]) == 0
    run = on_ranks(2, "-m", "fem_gelfand", *flags, tmp_path / "two.csv")
    assert run.returncode == 0, run.stderr
    first, second = fg.load(tmp_path / "one.npz"), fg.load(tmp_path / "two.csv")
    assert first.speed == 3 and first.frequencies.tolist() == [1, 2, 3]
    np.testing.assert_allclose(first.dirichlet, second.dirichlet, 1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kind": "heat"}, "`speed` does not apply to heat"),
        ({"speed": np.ones((3, 3))}, r"`speed` has shape \(3, 3\)"),
        ({"speed": np.arange(1.0, 17).reshape(4, 4)}, "does not show the speed around"),
        ({"frequencies": [1], "times": [1, 2]}, "Both `times` and `frequencies`"),
        ({"frequencies": [1e9]}, "wavelengths across"),
        ({"frequencies": [1], "instrument": fg.Instrument(dark=1)}, "`dark` is for a record in time"),
    ],
)
def test_a_bad_request_names_its_cause(options, words):
    speed = np.pad(np.full((2, 2), 0.9), 1, constant_values=1)
    with pytest.raises(fg.InputError, match=words):
        fg.simulate(fg.Coefficient(0 * speed, [1, 1], [2, 2], speed=speed), **{"kind": "wave"} | options)
