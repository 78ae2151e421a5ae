"""The wave instrument: what it finds in a record, and the noise that it leaves."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from mpi4py import MPI
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

import fem_gelfand as fg
from benchmarks.instruments import record
from benchmarks.reference import measure, truth
from benchmarks.series import ball_cells
from fem_gelfand.base.errors import InputError
from fem_gelfand.forward.wave import WaveModel
from fem_gelfand.inference.whitening import Whitening
from fem_gelfand.problem.incident import incident_traces
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.traces.piecewise import Piecewise
from fem_gelfand.traces.wave.band import observe, windows
from fem_gelfand.traces.wave.curves import Options
from fem_gelfand.traces.wave.reading import read_wave
from fem_gelfand.traces.wave.record import scattered_record

TIMES = 0.005 * np.arange(1, 1001)


@cache
def clean():
    """Every second sensor of `A2_wave`, without noise or Neumann data."""
    data = measure("A2_wave", 0.0)
    changes = {"points": data.points[::2], "dirichlet": data.dirichlet[:1000, ::2], "neumann_points": None}
    return replace(data, times=TIMES, neumann=None, noise=0.01, **changes)


def noisy(u=None, seed=0):
    u = clean().dirichlet if u is None else u
    return u * (1 + 0.01 * np.random.default_rng(seed).uniform(-1, 1, u.shape))


def having(u=None, **changes):
    return replace(clean(), dirichlet=noisy() if u is None else u, **changes)


def normal(size, shape=38):
    return size * np.random.default_rng(3).standard_normal(shape)


def late(delays):
    traces = zip(clean().dirichlet.T, delays, strict=True)
    return np.transpose([CubicSpline(TIMES, u)((TIMES - d).clip(0.005, 5)) for u, d in traces])


def gated(edges):
    means = np.diff(CubicSpline(TIMES, clean().dirichlet).antiderivative()(edges), axis=0)
    widths = np.diff(edges)
    return having(noisy(means / widths[:, None]), times=edges[1:] - widths / 2, gate=widths)


def echoed():
    """An echo that the user does not state, but that a reference run has too; the gains drift."""
    runs = clean().dirichlet, incident_traces(clean().points, TIMES, 0.02)
    u, empty = (x + 0.02 * np.pad(x, ((30, 0), (0, 0)))[:-30] for x in runs)
    return having(noisy(u) * np.exp(normal(0.2)), reference=noisy(empty, 1) * np.exp(normal(0.22)))


def holed():
    u = np.where(np.random.default_rng(7).random((1000, 38)) < 0.1, np.nan, noisy())
    u[:, 3], u[500:540, 20] = np.nan, np.nan
    return having(u, noise=None)


def misfits(data, name="A2_wave", **options):
    """χ² of the low band with the instrument's unknowns free, at the true a and at 0.8 of it; the record."""
    found = scattered_record(data, Options(**options))
    band, observations = observe(found, (spans := windows(found)), 12.0, spans.lengths[-1])
    model, whitening = WaveModel(found.survey, band, (30, 30), MPI.COMM_SELF), Whitening(observations, {})
    model.tolerance, a = 1e-6, truth(name).a.reshape(30, 4, 30, 4).mean((1, 3))
    residuals = (observations.data - observations.predicted(model.solve(x * a)) for x in (1, 0.8))
    return *(np.mean(whitening(r) ** 2) for r in residuals), found


RECORDS = {
    "ideal": (lambda: measure("A2_wave", 0.05), ""),
    "floor": (lambda: having(noisy() + normal(2e-3, (1000, 38))), ""),
    "filtered floor": (lambda: having(noisy() + gaussian_filter1d(normal(2e-3, (1000, 38)), 2, 0)), ""),
    "gaussian": (
        lambda: having(clean().dirichlet * (1 + normal(0.01, (1000, 38))), noise_model="gaussian"),
        "",
    ),
    "understated": (lambda: having(noise=0.002), "understated"),
    "percent": (lambda: having(noise=0.99), "percent"),
    "gaps": (holed, "1 of 38"),
    "strong": (lambda: having(1.5 * noisy()), "times as strong"),
    "gains": (lambda: having(noisy() * np.exp(normal(0.3))), ""),
    "delay": (lambda: having(times=TIMES + 0.3), ""),
    "delays": (lambda: having(noisy(late(normal(0.01)))), ""),
    "speed": (lambda: having(speed=1.05), ""),
    "wide": (lambda: having(pulse_width=0.017), "times as wide"),
    "narrow, with delays": (lambda: having(noisy(late(normal(0.01))), pulse_width=0.024), "times as wide"),
    "narrow, with a reference": (lambda: replace(echoed(), pulse_width=0.021), ""),
    "offsets": (lambda: having(noisy() + normal(0.02)), ""),
    "spikes": (lambda: record("A2_wave", "spikes", size=0.01), "spikes"),
    "clipped": (lambda: having(noisy().clip(max=0.25)), "saturates"),
    "ricker": (lambda: record("A2_wave", "ricker"), ""),
    "gates": (lambda: gated(np.geomspace(0.5, 5, 120)), ""),
    "reference": (echoed, ""),
}


@pytest.mark.parametrize("trait", RECORDS)
def test_true_coefficient_leaves_only_noise_and_faults_are_named(trait):
    make, words = RECORDS[trait]
    right, wrong, found = misfits(make())
    assert 0.1 < right < 1.5 and wrong > 10 * right
    assert [words in text for text in found.warnings] == [True] * bool(words)


@pytest.mark.parametrize("order, exact", [(0, np.cos), (1, lambda x: -np.sin(x)), (-1, np.sin)])
def test_piecewise_cubics_converge_at_their_order(order, exact):
    x, errors = np.random.default_rng(0).uniform(0, 3, (500, 2)), []
    for count in (80, 160):
        knots = np.geomspace(1, 4, count + 1) - 1
        errors.append(
            abs(Piecewise(knots, np.cos(knots)[:, None] * [1, 2], 3)(x, order) / [1, 2] - exact(x)).max()
        )
    assert np.log2(errors[0] / errors[1]) > 3.6 - max(order, 0)


def test_a_survey_with_missing_pairs_and_sources_of_unequal_strength():
    data = measure("SZ2_wave_ring")
    u = data.dirichlet[:, :800] * np.array([1, 2, 0.5, 1])[:, None, None]
    u[1, :, 10:30] = np.nan
    right, wrong, found = misfits(replace(data, times=data.times[:800], dirichlet=u), "SZ2_wave_ring")
    assert right < 1.5 < wrong / 100 and not found.warnings
    assert found.calibration.strengths == pytest.approx([1, 2, 0.5, 1], rel=0.01)


def test_nothing_is_taken_out_of_an_ideal_record():
    found = scattered_record(measure("A2_wave")).calibration
    assert (found.strength, found.delay, found.speed) == (1, 0, 1)
    assert not any(family.values.any() for family in (found.gains, found.delays, found.offsets))


def test_first_arrivals_give_every_unknown_at_once_in_space():
    points = np.array([[x, y, z] for x in (0.5, 1, 2, 3) for y in (1, 2) for z in (1, 1.5, 2)])
    count, times = len(points), 0.01 * np.arange(600)
    gains, delays = normal(0.2, (2, count)) * [[1], [0.05]]
    # At the speed c the wave is that of the speed 1 at the time ct, over c.
    u = [
        incident_traces(x[None], 0.9 * (times - 0.1 - d), 0.9 * 0.05)[:, 0]
        for x, d in zip(points, delays, strict=True)
    ]
    u = noisy(np.transpose(u)) / 0.9 * np.exp(gains) + 0.01
    cube = np.ones(3), np.full(3, 2.0), np.zeros(3)
    found = scattered_record(Measurements("wave", *cube, points, times, u, noise=0.01, pulse_width=0.05))
    fit, r = found.calibration, np.linalg.norm(points, axis=1)
    assert fit.speed == pytest.approx(0.9, abs=0.01) and fit.offsets.values == pytest.approx(0.01, rel=0.01)
    assert fit.delay + fit.delays.values + r / fit.speed == pytest.approx(0.1 + delays + r / 0.9, abs=1e-3)
    assert fit.strength * np.exp(fit.gains.values) == pytest.approx(np.exp(gains), rel=0.03)
    assert abs(found.values).max() < 0.02 * found.direct.max()


def test_a_wrong_width_is_found_in_space_where_silence_follows_the_pulse():
    points = np.array([[x, y, z] for x in (0.5, 1, 2, 3) for y in (1, 2) for z in (1, 1.5, 2)])
    cube, times = (np.ones(3), np.full(3, 2.0), np.zeros(3)), 0.01 * np.arange(600)
    u = noisy(incident_traces(points, times, 0.08))
    fit = scattered_record(Measurements("wave", *cube, points, times, u, pulse_width=0.1)).calibration
    assert 0.1 * fit.width == pytest.approx(0.08, rel=0.005) and fit.strength == 1


@pytest.mark.parametrize("stated", [0.02, 0.0226])
def test_noise_and_gains_do_not_lead_to_a_false_width(stated):
    data = measure("B2_wave", 0.05)
    data = replace(data, dirichlet=data.dirichlet * np.exp(normal(0.3, 76)), pulse_width=stated)
    assert stated * scattered_record(data).calibration.width == pytest.approx(0.02, rel=0.015)


def test_broken_curves_are_named_and_the_rest_kept():
    u = noisy()
    u[:, 0], u[:, 5], u[:, 9], u[:, 12] = 0, np.nan, -u[:, 9], normal(0.05, 1000)
    u[700:760, 20], u[650:700, 23], u[:, 30] = u[700, 20], 0, u[:, 30] + normal(3e-3, 1000)
    right, _, found = misfits(having(u))
    faults = {i: words for i, words in enumerate(found.faults["dirichlet"][0]) if words}
    assert list(faults) == [0, 5, 9, 12] and "wrong sign" in faults[9]
    assert right < 1.5 and any("110 samples repeat" in text for text in found.warnings)


def test_without_screening_only_empty_curves_are_left_out():
    u = noisy().clip(max=0.25)
    u[:, 0], u[:, 9], u[:, 12], u[600, 20] = 0, -u[:, 9], normal(0.05, 1000), 5
    screened, kept = (scattered_record(having(u), Options(screen=x)) for x in (True, False))
    assert len(screened.survey.pairs) == 35 and abs(screened.values).max() < 1
    assert len(kept.survey.pairs) == 37 and abs(kept.values).max() > 4


def test_sensors_in_a_deep_shadow_are_sound_and_a_dead_one_there_is_not():
    prism = clean().prism
    a = -300 * ball_cells(prism, (60, 60), np.full(2, 1.5), 0.35)
    disc, layout = (
        fg.Coefficient(a, prism.lower, prism.upper),
        {"points": clean().points, "times": TIMES[1::2]},
    )
    data = fg.simulate(disc, kind="wave", noise=0.01, pulse_width=0.05, quiet=True, **layout)
    found = scattered_record(data)
    assert not found.warnings and found.calibration.width == 1
    assert abs(found.calibration.gains.values).max() < 0.03
    u, behind = data.dirichlet + normal(1e-4, (500, 38)), data.points.sum(1).argmax()
    u[:, behind] -= data.dirichlet[:, behind]
    assert np.flatnonzero(scattered_record(replace(data, dirichlet=u)).faults["dirichlet"]).tolist() == [
        behind
    ]


@pytest.mark.parametrize("level", [3e-4, 2e-3, 0.02])
def test_unstated_noise_is_found_over_an_offset(level):
    u = (clean().dirichlet + 0.003 + normal(5e-4)) * (
        1 + level * np.random.default_rng(0).uniform(-1, 1, (1000, 38))
    )
    found = scattered_record(having(u, noise=None))
    assert found.noise.relative == pytest.approx(level / 3**0.5, rel=0.1) and not found.warnings


def test_exact_silence_after_an_early_spike_is_not_stuck():
    u = noisy(incident_traces(clean().points, TIMES, 0.02))
    u[100, 7] = 1
    assert not u[:200, 8].any() and ["spikes" in x for x in scattered_record(having(u)).warnings] == [True]


def test_a_recorder_that_rounds_is_not_stuck():
    found = scattered_record(having(noisy().round(3)))
    assert not found.warnings and found.noise.floor == pytest.approx(1e-3 / 12**0.5, rel=0.25)


def test_samples_before_the_first_time_have_no_effect():
    spoilt = np.where(TIMES[:, None] < 2.2, normal(1.0, (1000, 38)), noisy())
    (right, _, found), sound = misfits(having(spoilt), first_time=2.2), misfits(having(), first_time=2.2)[2]
    assert right < 1.5 and np.array_equal(found.values, sound.values)


def test_keys_of_heat_have_no_effect_on_waves():
    plain, other = (read_wave(x) for x in (having(), having(background=-0.5, diffusivity=3.0)))
    assert other.unit == plain.unit
    assert np.array_equal(other.fits()[0].dirichlet.coefficients, plain.fits()[0].dirichlet.coefficients)


def test_a_record_too_short_for_stage_1_still_serves_stage_2():
    found = read_wave(having(noisy()[:610], times=TIMES[:610]))
    assert not found.fits() and "too short" in found.no_stage_1


@pytest.mark.parametrize("factor, cause", [(-1, "first arrivals are negative"), (0, "No sensor.*all zero")])
def test_a_record_without_first_arrivals_is_refused(factor, cause):
    with pytest.raises(InputError, match=cause):
        read_wave(having(factor * noisy()))


def test_first_arrivals_that_noise_hides_are_named():
    after = (TIMES[:, None] - 3).clip(0)
    with pytest.raises(InputError, match="first arrivals cannot be found"):
        read_wave(having(noisy(clean().dirichlet * np.cosh(15 * after)) + normal(1.0, (1000, 38))))


def test_waves_that_grow_past_all_precision_leave_the_first_arrivals_their_say():
    after = (TIMES[:, None] - np.linalg.norm(clean().points, axis=1) - 0.1).clip(0)
    u = noisy(clean().dirichlet * np.cosh(15 * after)) + normal(1e-4, after.shape)
    found = scattered_record(having(u))
    assert not found.warnings and found.calibration.strength == found.speed == 1
    assert found.noise.floor == pytest.approx(1e-4, rel=0.2)
