"""Intervals, samples and features."""

from dataclasses import replace

import bridge
import numpy as np
import pytest

import fem_gelfand as fg
from benchmarks import reference
from benchmarks.error_bars import cell_means, held, tiles
from fem_gelfand.problem.result import features_in_words

CENTRE, RADIUS, VALUE, CELLS = np.array([1.4, 1.6]), 0.22, 5.0, 20


def record(value):
    x, y = np.meshgrid(*[1 + (np.arange(80) + 0.5) / 80] * 2, indexing="ij")
    true = fg.Coefficient(value * (np.hypot(x - CENTRE[0], y - CENTRE[1]) < RADIUS), (1, 1), (2, 2))
    ring = np.exp(2j * np.pi * np.arange(12) / 12)
    points, times = 1.5 + 0.75 * np.c_[ring.real, ring.imag], np.linspace(0.02, 1.5, 60)
    sources = [[0.6, 1.3], [2.2, 2.3]]
    return true, bridge.simulate(true, noise=0.003, source=sources, points=points, times=times)


def inverted(data, cells=CELLS, **options):
    return fg.invert(data, refinement=fg.Refinement(cells=cells), quiet=True, **options)


@pytest.fixture(scope="module")
def disc():
    true, data = record(VALUE)
    return true, data, inverted(data, bounds=(0, None))


def test_the_intervals_hold_a_disc(disc):
    true, _, result = disc
    a = cell_means(true.a, result.a.shape)
    assert np.mean([held(result, a, tile) for tile in tiles(a.shape)]) >= 0.85
    assert held(result, a, 1.0 * (a > VALUE / 2)) and held(result, a, np.ones(a.shape))


def test_the_bars_are_about_as_wide_as_the_error_of_a_letter():
    result = fg.invert(reference.measure("A10"), bounds=(0, None), quiet=True)
    a = cell_means(reference.truth("A10").a, result.a.shape)
    assert 0.5 < np.linalg.norm(result.a_std) / np.linalg.norm(result.a - a) < 2
    assert 0.5 < result.summary["predicted_error"] * np.linalg.norm(a) / np.linalg.norm(result.a - a) < 2


def test_the_disc_is_the_one_feature(disc):
    true, _, result = disc
    (feature,) = result.summary["features"]
    assert feature["centre"] == pytest.approx(CENTRE, abs=0.02)
    assert feature["size"] == pytest.approx(2 * RADIUS, rel=0.15)
    low, high = feature["integral_interval"]
    assert low < true.a.mean() < high < 1.2 * low
    assert "a with its 90% band" in [axes.get_title() for axes in result.plot(true).axes]


def test_an_empty_prism_has_no_feature_and_yet_an_uncertainty():
    result = inverted(record(0.0)[1])
    assert features_in_words(result) == ["No feature stands out of its uncertainty."]
    low, high = result.interval(np.ones(result.a.shape) / result.a.size)
    assert -0.05 < low < 0 < high < 0.05


def test_samples_and_intervals_agree_with_the_standard_deviation_and_keep_the_bounds(disc):
    result = disc[2]
    assert result.samples(50).min() == 0 and result.interval(np.eye(CELLS)[0] * np.eye(CELLS)[:, :1])[0] == 0
    unbounded = replace(result, errors={"a": replace(result.errors["a"], bounds=np.array([-np.inf, np.inf]))})
    np.testing.assert_allclose(unbounded.samples(2000).std(0), result.a_std, rtol=0.25)
    weights = np.random.default_rng(0).random(result.a.shape)
    low, high = unbounded.interval(weights, 0.5)
    sums = np.tensordot(unbounded.samples(2000, seed=1), weights)
    assert np.mean((low < sums) & (sums < high)) == pytest.approx(0.5, abs=0.04)


def test_they_survive_saving(disc, tmp_path, monkeypatch):
    monkeypatch.setattr("fem_gelfand.plots.result.draw_result", lambda _, path, *rest: path.touch())
    result, weights = disc[2], np.ones((CELLS, CELLS))
    result.save(tmp_path)
    again = fg.load_result(tmp_path)
    assert again.interval(weights) == result.interval(weights)
    np.testing.assert_equal([again.a_std, again.samples(2)[1]], [result.a_std, result.samples(2)[1]])


def test_a_gaussian_prior_gives_the_posterior_of_the_dense_formula(disc):
    data, cells = disc[1], 6
    result = inverted(data, cells, prior="smooth")
    line = 2 * np.eye(cells) - np.eye(cells, k=1) - np.eye(cells, k=-1)
    laplacian = np.kron(line, np.eye(cells)) + np.kron(np.eye(cells), line)
    with fg.Misfit(data, cells=cells, like=result) as misfit:
        jacobian = misfit.jacobian(result.a) @ np.eye(cells**2)
    covariance = np.linalg.inv(jacobian.T @ jacobian + result.summary["refinement"]["weight"] * laplacian)
    np.testing.assert_allclose(result.a_std.ravel(), np.sqrt(covariance.diagonal()), rtol=0.05)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda r: r.interval(np.ones(3)), r"`weights` has shape \(3,\)"),
        (lambda r: r.interval(np.nan * r.a), "weights"),
        (lambda r: r.interval(r.a, 1), "level"),
        (lambda r: r.interval(r.a, 0), "level"),
        (lambda r: r.samples(0), "count"),
        (lambda r: r.samples(1, image="speed"), "'speed' was not fitted"),
        (lambda r: fg.Result(r.axes, r.a).samples(1), "stage 2 did not run"),
    ],
)
def test_bad_input_gets_its_cause(disc, call, cause):
    with pytest.raises(fg.InputError, match=cause):
        call(disc[2])
