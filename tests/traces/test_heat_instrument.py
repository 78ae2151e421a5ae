"""The fit of the instrument to heat records, against what was put in."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from records import records, seeded, unstated
from scipy.interpolate import CubicSpline

import fem_gelfand as fg
from benchmarks import instruments
from benchmarks.instruments import record
from benchmarks.reference import case, field, measure
from fem_gelfand.inference.whitening import Whitening
from fem_gelfand.traces.coarse import crossing_times
from fem_gelfand.traces.heat.curve_model import (
    DARK,
    DELAY,
    DIFFUSIVITY,
    DISTANCE,
    GAIN,
    PARAMETERS,
    log_kernel,
)
from fem_gelfand.traces.heat.read import read_heat

pytestmark = pytest.mark.filterwarnings("error")
rng = np.random.default_rng


def observed(heat, name="A10"):
    """The observations on the case's own times, and their residual for its z."""
    c = case(name)
    spline, first = CubicSpline(np.log(c["times"]), np.eye(len(c["times"]))), c["times"][0]
    seen = heat.observations(lambda t: spline(np.log(t.clip(first))) * (t / first).clip(max=1)[:, None], 1e9)
    places = heat.survey.points[heat.survey.pairs[:, 1]] + np.atleast_2d(c["source"])[0]
    sensors = np.linalg.norm(places[:, None] - c["points"], axis=-1).argmin(1)
    z = c["z"].reshape(-1, *c["z"].shape[-2:])[heat.survey.pairs[:, 0], :, sensors]
    if heat.survey.slopes.any():
        slopes = np.zeros_like(z)
        slopes[heat.survey.slopes] = c["z_x1"].T
        z = np.c_[z, slopes]
    return seen, seen.data - seen.predicted(z)


def chi_square(heat, name="A10", **spreads):
    seen, residual = observed(heat, name)
    whitening = Whitening(seen, {term.name: term.first_std for term in seen.nuisances} | spreads)
    return (whitening(residual) ** 2).sum() / seen.operator.any(-1).sum()


def terms(heat):
    return {term.name: term for term in heat.observations(heat.modes, 1e9).nuisances}


def said(heat):
    return " ".join(heat.warnings)


@pytest.mark.parametrize("trait", [trait.__name__ for trait in (*instruments.HEAT, *instruments.BOTH)])
def test_the_true_field_leaves_unit_noise_whatever_the_trait(trait):
    spreads = {"background": {"background": 1.0}, "bench": {"delay": 0.01}}.get(trait, {})
    assert chi_square(read_heat(record("A10", trait)), **spreads) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("trait", ["response", "gates"])
def test_a_blurring_recorder_reads_the_field_no_later_than_the_models_know_it(trait):
    heat = read_heat(record("A10", trait))
    assert heat.fit.model.ages(np.arange(76), heat.fit.x).max() == pytest.approx(heat.modes.duration)


def test_so_it_does_in_neumann_data_on_a_wrong_clock_and_diffusivity():
    data = measure("A10")
    heat = read_heat(replace(data, times=data.times + 0.01, diffusivity=1.02))
    assert heat.survey.slopes.sum() == 20 and heat.unit == pytest.approx(1, abs=1e-3)
    assert chi_square(heat) == pytest.approx(1, abs=0.15)


def test_a_survey_may_have_a_strength_a_response_and_gaps_for_each_source():
    c = case("A2_ring")
    c |= {"source": c["source"][:2], "z": c["z"][:2]}
    (wide, keys), (narrow, other) = (instruments.blurred(c, width) for width in (0.03, 0.015))
    counts = rng(0).poisson([2e5 * wide[0], 5e4 * narrow[1]]).astype(float)
    counts[0, :, 5:9] = np.nan
    keys["response"] = np.stack([keys["response"], other["response"]])
    heat = read_heat(instruments.stated(c, counts, noise_model="counts", **keys))
    assert not heat.warnings and len(heat.survey.pairs) == 148
    assert chi_square(heat, "A2_ring") == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("noise", [0, 1e-4, 0.05])
@pytest.mark.parametrize("name", ["A2", "A10", "SZ2"])
def test_an_ideal_record_needs_no_unknown_and_no_word(name, noise):
    heat = read_heat(measure(name, noise))
    assert not heat.warnings and not any(term.least_std or term.first_std for term in terms(heat).values())


def test_a_survey_of_one_is_the_plain_record_and_survives_pickling():
    data = measure("A2")
    survey = replace(data, **{key: getattr(data, key)[None] for key in ("source", "dirichlet", "neumann")})
    plain, other = (pickle.loads(pickle.dumps(read_heat(x))) for x in (data, survey))
    assert np.array_equal(observed(plain, "A2")[1], observed(other, "A2")[1])


@pytest.mark.parametrize("trait", ["ideal", "response"])
def test_the_derivatives_leave_a_remainder_of_second_order(trait):
    fit = read_heat(replace(record("A10", trait), background=-0.3)).fit
    model, some = fit.model, np.arange(0, 76, 9)
    model.recorder.starts = np.arange(len(model.recorder.times))
    model.recorder.align(fit.x[:, DELAY].min(), None)
    signal, derivatives = model.signal(some, fit.x), model.derivatives(some, fit.x)
    bright = signal > 1e-3 * signal.max()

    def remainder(kind, step):
        change = np.log(model.signal(some, fit.x + step * np.eye(PARAMETERS)[kind])[bright] / signal[bright])
        return abs(change - step * derivatives[bright, kind]).max()

    for kind in set(range(PARAMETERS)) - {DARK}:
        assert remainder(kind, 1e-3) < remainder(kind, 2e-3) / 3.5 + 1e-12


@pytest.mark.parametrize("delay", [-0.2, -0.05, 0.002, 0.05, 1.0])
def test_a_wrong_clock_is_found(delay):
    heat = read_heat(record("A10", "delay", size=delay))
    assert terms(heat)["delay"].centre == pytest.approx(delay, abs=1e-5) and not heat.warnings


def test_each_curves_gain_delay_and_dark_level_are_found_in_counts():
    c, draw = case("A2"), rng(0).standard_normal((3, 76))
    u = np.stack(
        [field(c, (instruments.TIMES - 0.01 * x).clip(1e-4))[:, i] for i, x in enumerate(draw[1])], 1
    )
    mean = 1e6 * u * np.exp(0.5 * draw[0]) + 300 + 50 * draw[2]
    fit = read_heat(instruments.counted(c, rng(1), mean)).fit
    for kind, truth in zip((GAIN, DELAY, DARK), draw, strict=True):
        assert np.corrcoef(fit.unknowns.own[:, kind], truth)[0, 1] > 0.9
    assert not fit.unknowns.stds[DISTANCE] and not fit.unknowns.shared[0, DIFFUSIVITY]


def test_gains_that_z_could_take_up_show_against_their_neighbours():
    c = case("A10")
    mean = 2e5 * field(c, instruments.TIMES) * np.exp(0.05 * rng(0).standard_normal(76))
    gains = terms(read_heat(instruments.counted(c, rng(1), mean)))["log_gains"]
    assert gains.first_std == pytest.approx(0.05, rel=0.3)


def test_a_reference_cancels_an_error_of_the_response_that_no_mode_follows():
    ripple = 1 + 0.03 * np.sin(40 * instruments.TIMES)[:, None]
    c, (seen, keys) = case("A10"), instruments.blurred(case("A10"), 0.02)
    empty = instruments.blurred(c | {"z": 0 * c["z"]}, 0.02)[0]
    counts, reference = (rng(i).poisson(1e6 * u * ripple + 50) for i, u in enumerate((seen, empty)))
    with_it = instruments.stated(c, counts, noise_model="counts", reference=reference, **keys)
    assert chi_square(read_heat(with_it)) == pytest.approx(1, abs=0.2)
    seen_alone = observed(read_heat(replace(with_it, reference=None)))[0]
    assert seen_alone.scatter / seen_alone.samples > 2


def test_a_bodys_counts_may_have_a_late_pulse_dead_channels_and_any_gains():
    c, times = case("A2"), 0.005 * np.arange(1, 1101)
    # Walls that drain the body as exp(-t).
    seen, keys = instruments.blurred(c | {"z": c["z"] - c["times"][:, None]}, 0.02)
    r = np.linalg.norm(c["points"], axis=1)
    mean = np.r_[np.zeros((300, 76)), seen]
    mean *= 1e5 / mean.max(0) * 10 ** rng(0).uniform(-1, 1, 76)
    live = (times > 0.3) & (times < 5.3)
    response = rng(1).poisson(1e6 * np.r_[np.zeros(300), keys["response"]] + 5) * live
    counts = rng(2).poisson(mean + 5) * live[:, None]
    data = instruments.stated(
        c, counts, times=times, noise_model="counts", response_times=times, response=response
    )
    heat = read_heat(data, empty=lambda t: (log_kernel(t[:, None], r, 2) - t[:, None])[None])
    assert not heat.warnings and heat.summary["last_time_used"] < 5.3
    assert terms(heat)["dark"].centre == pytest.approx(5, rel=0.05)
    assert chi_square(heat, "A2", delay=0.01) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("trait", "changes", "words", "figures"),
    [
        ("percent", {}, "given in percent", {"noise": 0.005}),
        ("ideal", {"noise": 0.003}, "the noise is understated", {"noise": 0.01}),
        ("undeclared", {}, "that of counts", {"count": 1, "noise": 0}),
        ("ideal", {"amplitude": 1.5}, "times what `amplitude` gives", {"amplitude": 1}),
        ("ideal", {"diffusivity": 1.3}, "`diffusivity` is about 1.3 times too large", {}),
        ("ideal", {"source": np.array([0.02, 0])}, "`source` is about 0.02 from", {}),
        ("clipped", {}, "saturates", {}),
    ],
)
def test_what_is_wrong_is_named(trait, changes, words, figures):
    heat = read_heat(replace(record("A10", trait), **changes))
    assert len(heat.warnings) == 1 and words in said(heat)
    assert {key: heat.summary[key] for key in figures} == pytest.approx(figures, rel=0.05)


def test_an_exact_noise_is_not_overruled():
    assert read_heat(record("A10", "percent"), exact_noise=True).summary["noise"] == pytest.approx(0.5)


@pytest.mark.parametrize("rows", [np.s_[:], np.s_[::100], np.s_[60::3]])
@pytest.mark.parametrize("floor", [0, 1e-3])
def test_unstated_noise_is_found(rows, floor):
    data = replace(unstated("A2", 0.02, floor=floor), neumann=None, neumann_points=None)
    found = read_heat(replace(data, times=data.times[rows], dirichlet=data.dirichlet[rows])).summary
    assert found["noise"] == pytest.approx(0.02, rel=0.2)
    assert found["noise_floor"] == pytest.approx(floor * data.dirichlet.max(), rel=0.5, abs=0)


def test_a_floor_whose_negative_half_is_cut_off_biases_nothing():
    data = replace(measure("A10", floor=1e-3), neumann=None, neumann_points=None)
    heat = read_heat(replace(data, dirichlet=data.dirichlet.clip(0)))
    assert not heat.warnings and chi_square(heat) == pytest.approx(1, abs=0.2)


def test_spikes_and_no_other_samples_are_left_out():
    data = measure("A2")
    hit = rng(5).random(data.dirichlet.shape) < 0.01
    spoilt = data.dirichlet + hit * rng(6).choice([-1, 1], hit.shape) * 10 ** rng(7).uniform(
        -2, 30, hit.shape
    )
    assert f"{hit.sum()} samples are spikes" in said(read_heat(replace(data, dirichlet=spoilt)))


FAULTS = {
    "gaps": lambda g, noise: np.nan * g,
    "zero": lambda g, noise: 0 * g,
    "stuck": lambda g, noise: 0 * g + 0.01,
    "loud noise": lambda g, noise: 0.05 * noise,
    "faint noise": lambda g, noise: 5e-5 * noise,
    "offset and noise": lambda g, noise: 0.1 * (1 + 1e-3 * noise),
    "dies halfway": lambda g, noise: np.where(np.arange(len(g))[:, None] < len(g) // 2, g, 0),
    "wrong sign": lambda g, noise: -g,
}


@pytest.mark.parametrize("floor", [0, 1e-3])
@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_sensors_are_found_and_do_not_change_the_noise(floor, fault):
    data, bad = unstated("A10", floor=floor), rng(1).permutation(76) < (6 if fault == "wrong sign" else 19)
    spoilt = FAULTS[fault](data.dirichlet, rng(2).standard_normal(data.dirichlet.shape))
    heat = read_heat(replace(data, dirichlet=np.where(bad, spoilt, data.dirichlet)))
    assert np.array_equal(heat.faults["dirichlet"][0] != "", bad)
    assert heat.summary["noise"] == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("floor", [0, 1e-3])
@pytest.mark.parametrize("factor", [-1, 0.07])
def test_neumann_data_of_the_wrong_sign_or_scale_are_left_out(floor, factor):
    data = measure("A10", floor=floor)
    faults = read_heat(replace(data, neumann=factor * data.neumann)).faults
    assert (faults["neumann"] != "").all() and (faults["dirichlet"] == "").all()


def test_a_source_with_no_usable_curve_is_left_out():
    data = measure("A10_circle", samples=100)
    heat = read_heat(replace(data, dirichlet=data.dirichlet * (np.arange(8) != 2)[:, None, None]))
    assert "Source 3 has no usable curve" in said(heat)
    assert len(heat.fits()) == len(heat.survey.sources) == heat.survey.pairs[-1, 0] + 1 == 7


@pytest.mark.parametrize("rate", [5, 15])
def test_a_record_is_cut_where_z_outgrows_3(rate):
    data = record("A2", "ideal")
    heat = read_heat(replace(data, dirichlet=data.dirichlet * np.exp(rate * data.times)[:, None]))
    assert 2.5 / rate < heat.summary["last_time_used"] == heat.modes.duration < 3.1 / rate


@pytest.mark.parametrize(
    ("trait", "factor"), [("ideal", 1e3), ("ideal", 1e-3), ("counts", 10), ("bench", 10)]
)
def test_a_slip_of_units_is_fitted_and_named(trait, factor):
    heat = read_heat(replace(record("A2", trait), diffusivity=factor))
    size, word = re.search(r"`diffusivity` is about (\S+) times too (\w+)", said(heat)).groups()
    assert float(size) ** (1 if word == "large" else -1) == pytest.approx(factor, rel=0.05)
    assert heat.unit == pytest.approx(1, rel=0.05)


@settings(seeded, max_examples=15)
@given(records())
def test_any_record_is_read_or_refused(data):
    try:
        heat = read_heat(replace(data, kind="heat"))
    except fg.InputError as error:
        assert "`" in str(error)
    else:
        assert np.isfinite(heat.observations(heat.modes, 1e4).data).all()


def test_a_curve_that_starts_far_above_the_level_crosses_it_at_once():
    assert crossing_times(np.arange(5.0), np.array([[1e110, 1e110, 1e110, 1e110, 0]]), 0.1) == 0
