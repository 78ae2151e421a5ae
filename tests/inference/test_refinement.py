import shutil
from dataclasses import replace
from functools import partial

import bridge
import numpy as np
import pytest

import fem_gelfand as fg
from benchmarks import reference, shapes
from fem_gelfand.inference import compression, stage
from fem_gelfand.inference.gauss_newton import TOLERANCE
from fem_gelfand.inference.priors import TotalVariation


@pytest.mark.parametrize(
    ("name", "noise", "most"), [("A2", 0.01, 0.55), ("A10", 0.01, 0.46), ("A2", 0, 0.42)]
)
def test_refinement_recovers_the_reference_letter_and_its_integral(name, noise, most):
    result = fg.invert(reference.measure(name, noise), bounds=(0, None), quiet=True)
    score = reference.score(reference.truth(name), result.axes, result.a)
    assert result.converged and not result.warnings and result.a.min() >= 0
    assert score.error < most and score.integral == pytest.approx(1, abs=0.02)


def discs(first, second):
    x, y = np.meshgrid(*[(np.arange(80) + 0.5) / 80] * 2, indexing="ij")
    a = first * (np.hypot(x - 0.3, y - 0.7) < 0.15) + second * (np.hypot(x - 0.7, y - 0.35) < 0.17)
    true = fg.Coefficient(a, (1, 1), (2, 2))
    return true, bridge.simulate(true, noise=0.01)


def test_both_signs_are_recovered_without_bounds():
    true, data = discs(3.0, -3.0)
    result = fg.invert(data, quiet=True)
    assert result.converged and reference.score(true, result.axes, result.a).error < 0.5


def test_the_steps_end_where_an_exact_jacobian_ends_them_although_the_flux_changes_sign(monkeypatch):
    true = shapes.truth("negative")
    result = fg.invert(data := bridge.simulate(true, noise=0.01, seed=1), quiet=True)
    # Now with adjoint solves of the model itself for every row, at every step.
    monkeypatch.setattr("fem_gelfand.forward.heat.HeatModel.rough", lambda model, a: model)
    monkeypatch.setattr("fem_gelfand.inference.modes.STALE", 0)
    monkeypatch.setattr("fem_gelfand.inference.modes.FRESH", 0)
    exact = fg.invert(data, quiet=True)
    assert result.converged and np.linalg.norm(result.a - exact.a) < 0.02 * np.linalg.norm(exact.a)
    assert result.error(true) < 0.21  # Other draws of the sketch give 0.17 to 0.20.


def test_strong_data_that_press_on_a_bound_are_fitted_to_their_noise():
    true = shapes.letter_a(-100)
    result = fg.invert(fg.simulate(true, noise=0.01, quiet=True), bounds=(None, 0), quiet=True)
    assert not result.warnings and result.summary["fit"]["modes"] < 1.3 and result.error(true) < 0.37


def test_a_given_weight_is_used_and_smooths():
    data = reference.measure("A2")
    chosen = fg.invert(data, quiet=True)
    weight = 30 * chosen.summary["refinement"]["weight"]
    given = fg.invert(data, refinement=fg.Refinement(weight=weight), quiet=True)
    variation = TotalVariation(np.ones(2), chosen.a.shape)
    assert given.summary["refinement"]["weight"] == pytest.approx(weight)
    assert variation(given.a) < 0.9 * variation(chosen.a)


def test_a_checkpoint_from_another_compression_is_resumed(tmp_path, monkeypatch):
    data, path = reference.measure("A2"), tmp_path / "checkpoint.npz"
    whole = fg.invert(data, bounds=(0, None), checkpoint=path, quiet=True)
    monkeypatch.setattr(compression, "FEWEST", 180)
    resumed = fg.invert(data, bounds=(0, None), checkpoint=path, resume=True, quiet=True)
    assert resumed.converged and np.linalg.norm(resumed.a - whole.a) < 0.05 * np.linalg.norm(whole.a)


def test_a_resumed_run_repeats_only_its_last_step_and_ends_alike(tmp_path, capsys):
    data, path = reference.measure("A2"), tmp_path / "checkpoint.npz"
    whole = fg.invert(data, bounds=(0, None), checkpoint=path, quiet=True)
    resumed = fg.invert(data, bounds=(0, None), checkpoint=path, resume=True)
    assert capsys.readouterr().err.count("  step ") == 1
    assert np.linalg.norm(resumed.a - whole.a) < TOLERANCE / 2 * np.linalg.norm(whole.a)


def test_a_run_that_is_resumed_after_any_step_ends_as_the_whole_one(tmp_path, monkeypatch):
    grids = {"refinement": fg.Refinement(cells=16), "convexification": fg.Convexification(nodes=10)}
    invert = partial(fg.invert, reference.measure("A2"), bounds=(0, None), quiet=True, **grids)
    path, save = tmp_path / "checkpoint.npz", stage._State.save

    def keeping(state, *arguments):
        save(state, *arguments)
        shutil.copy(path, tmp_path / f"{state.steps}.npz")

    with monkeypatch.context() as patch:
        patch.setattr(stage._State, "save", keeping)
        whole = invert(checkpoint=path)
    for step in 1, 2, 3:
        resumed = invert(checkpoint=tmp_path / f"{step}.npz", resume=True)
        assert np.linalg.norm(resumed.a - whole.a) < 1e-3 * np.linalg.norm(whole.a)


def test_a_survey_of_one_is_the_plain_record():
    data = reference.measure("A2", 0.03, samples=200)
    survey = replace(
        data, source=data.source[None], dirichlet=data.dirichlet[None], neumann=data.neumann[None]
    )
    plain, one = (fg.invert(x, refinement=fg.Refinement(cells=12), quiet=True) for x in (data, survey))
    assert np.linalg.norm(one.a - plain.a) < 1e-6 * np.linalg.norm(plain.a)


def test_sources_around_the_prism_beat_one_source_with_pairs_missing():
    data = reference.measure("A2_ring")
    curves = data.dirichlet[::2].copy()
    curves[np.random.default_rng(0).uniform(size=(4, 1, 76)).repeat(800, 1) < 0.1] = np.nan
    result = fg.invert(replace(data, source=data.source[::2], dirichlet=curves), bounds=(0, None), quiet=True)
    assert result.converged and reference.score(reference.truth("A2"), result.axes, result.a).error < 0.47


def test_sensors_on_one_face_go_through_both_stages():
    data = reference.measure("A2", samples=200)
    face = data.points[:, 0] == 2
    data = replace(data, points=data.points[face], dirichlet=data.dirichlet[:, face])
    result = fg.invert(data, bounds=(0, None), refinement=fg.Refinement(cells=12))
    assert result.converged and result.summary["convexification"]["mesh"] == "ball"
    assert result.a.mean() == pytest.approx(reference.truth("A2").a.mean(), rel=0.1)


def test_the_model_itself_renews_the_jacobian_where_its_rough_copy_fails(monkeypatch):
    class Failing:
        def solve(self, _):
            raise fg.ConvergenceError("outruns the time steps")

    data, options = reference.measure("A10", 0.05, samples=100), {"refinement": fg.Refinement(cells=8)}
    usual = fg.invert(data, quiet=True, **options)
    monkeypatch.setattr("fem_gelfand.forward.heat.HeatModel.rough", lambda *_: Failing())
    result = fg.invert(data, quiet=True, **options)
    assert result.converged and np.linalg.norm(result.a - usual.a) < 0.05 * np.linalg.norm(usual.a)
