"""What each release documented keeps working, and the files that it wrote open and resume."""

import json
import shutil
from inspect import signature
from pathlib import Path

import numpy as np
import pytest

import fem_gelfand as fg
from fem_gelfand.cli import main
from fem_gelfand.cli.parser import parse

DATA = Path(__file__).parent / "data"
RUNS = {
    "0.1.0/heat": ["--min", "0", "--nodes", "10"],
    "0.1.0/wave": ["--min", "0", "--nodes", "10"],
    "d6a4690/survey": ["--nodes", "8"],
    "d6a4690/waves": ["--nodes", "8"],
    "d6a4690/body": ["--body", str(DATA / "d6a4690" / "disc.geo")],
}
# fmt: off
FIRST = {
    fg.letter: lambda text, value=2.0, dim=2, lower=None, upper=None: 0,
    fg.load: lambda path: 0,
    fg.load_coefficient: lambda path: 0,
    fg.wave_to_heat: lambda data: 0,
    fg.Coefficient: lambda a, lower, upper, source=None, points=None: 0,
    fg.Measurements: lambda kind, lower, upper, source, points, times, dirichlet, neumann_points=None,
        neumann=None, noise=None, noise_floor=None, pulse_width=None, diffusivity=1.0, background=0.0,
        speed=1.0, amplitude=1.0: 0,
    fg.Measurements.save: lambda self, path: 0,
    fg.simulate: lambda coefficient, *, kind="heat", noise=0.0, seed=0, source=None, points=None, times=None,
        pulse_width=0.02, setup="exact", quiet=False, comm=None: 0,
    fg.invert: lambda data, *, bounds=(None, None), refine=True, scheme="regular", start="coons", seed=0,
        fit_amplitude=False, convexification=None, refinement=None, printed=None, checkpoint=None,
        resume=False, quiet=False, comm=None: 0,
    fg.Result: lambda axes, a, a_convex, resolution=None, gradient_norms=(), summary=..., converged=True,
        warnings=(): 0,
    fg.Result.save: lambda self, folder, truth=None, comm=None: 0,
    fg.Convexification: lambda carleman_exponent=1.0, alpha=None, neumann_weight=1.0, time_levels=6,
        first_time=0.0, nodes=20, flux="all", minimiser="blmvm", continuation=True, max_iterations=1000: 0,
    fg.Refinement: lambda weight=None, cells=None, from_zero=False, max_steps=40: 0,
    fg.Printed: lambda time_steps=20, first_time=0.01, final_time=4.0, alpha=3e-5, carleman_exponent=3.0,
        carleman_shift=5.0, nodes=20, tolerance=0.01, minimiser="lbfgs", max_iterations=10000: 0,
}
SECOND = {
    fg.load_result: lambda folder: 0,
    fg.compare: lambda truth, results, path=None: 0,
    fg.Coefficient: lambda a, lower, upper, source=None, points=None, diffusivity=1.0, background=0.0,
        leakage=None: 0,
    fg.Measurements: lambda kind, lower, upper, source, points, times, dirichlet, neumann_points=None,
        neumann=None, noise=None, noise_floor=None, pulse_width=None, diffusivity=1.0, background=0.0,
        speed=1.0, amplitude=1.0, noise_model="uniform", response_times=None, response=None, gate=None,
        reference=None, leakage=None: 0,
    fg.Measurements.shot: lambda self, index: 0,
    fg.Instrument: lambda gaussian=False, counts=None, dark=0.0, gains=0.0, delay=0.0, jitter=0.0, gate=None,
        reference=False, response_times=None, response=None: 0,
    fg.simulate: lambda coefficient, *, diffusivity=None, background=None, speed=None, amplitude=1.0,
        instrument=None, body=None, leakage=None: 0,
    fg.invert: lambda data, *, prior="tv", body=None: 0,
    fg.Result: lambda axes, a, a_convex=None, resolution=None, gradient_norms=(), summary=..., converged=True,
        warnings=(), sources=None, points=None, body=None: 0,
    fg.Result.error: lambda self, truth: 0,
    fg.Result.function: lambda self, comm=None: 0,
    fg.Result.plot: lambda self, truth=None: 0,
    fg.Misfit: lambda data, *, body=None, cells=None, fit_amplitude=False, comm=None: 0,
    fg.Misfit.residual: lambda self, a: 0,
    fg.Misfit.jacobian: lambda self, a: 0,
    fg.Misfit.close: lambda self: 0,
    fg.Optics: lambda absorption, reduced_scattering, refractive_index=1.4, light=299.792458: 0,
    fg.Optics.of: lambda data, refractive_index=1.4, light=299.792458: 0,
    fg.Optics.medium: lambda self: 0,
    fg.Optics.sources: lambda self, fibres, inward: 0,
    fg.Optics.absorption_of: lambda self, a: 0,
    fg.Optics.coefficient_of: lambda self, absorption: 0,
}
# fmt: on
CALLS = [*FIRST.items(), *SECOND.items()]
LINES = [
    "simulate --phantom A --value 3 --dim 2 --lower 0 0 --upper 1 2 --kind wave --noise 0.01 --seed 1 "
    "--source -1 -1 --sensors 9 --samples 9 --time-step 0.1 --pulse-width 0.1 --setup exact --output x",
    "simulate --coefficient a.npz --kind heat --final-time 3 --setup paper -o x -q --quiet",
    "invert x --output y --min -1 --max 1 --scheme regular --start random --seed 1 --fit-amplitude --resume "
    "--carleman-exponent 2 --alpha 1e-6 --neumann-weight 2 --time-levels 5 --first-time 0.1 --nodes 9 "
    "--flux measured --minimiser descent --no-continuation --max-iterations 9 --quiet "
    "--weight 1 --cells 9 --from-zero --max-steps 9",
    "invert x -o y --no-refine --start coons --flux all --minimiser blmvm --continuation -q",
    "invert x -o y --scheme printed --time-steps 9 --final-time 2 --carleman-shift 4 --minimiser lbfgs "
    "--tolerance 1",
    "simulate --phantom A -o x --source 0 0 --source 3 3 --points p.csv --setup mesh --diffusivity 2 "
    "--speed 2 --background -1 --amplitude 2 --body b.geo --leakage 1 --gaussian --counts 9 --dark 1 "
    "--gains 0.1 --delay 0.1 --jitter 0.1 --gate 0.1 --response r.csv --reference",
    "invert x -o y --prior smooth --body b.geo",
    "inspect x --source 2",
    "convert x y --quiet",
    "convert x y -q",
    "inspect x --output y.png",
    "inspect x -o y.png",
    "inspect x --no-picture",
]


@pytest.mark.parametrize(("function", "old"), CALLS, ids=[call[0].__qualname__ for call in CALLS])
def test_every_argument_keeps_its_name_its_place_and_its_default(function, old):
    before, now = signature(old).parameters, signature(function).parameters
    for place, (name, was) in enumerate(before.items()):
        assert was.default in (was.empty, ..., now[name].default), name
        if was.kind != was.KEYWORD_ONLY:
            assert (list(now)[place], now[name].kind) == (name, was.kind)
    assert all(new.default is not new.empty for name, new in now.items() if name not in before)


def test_the_errors_keep_their_bases():
    assert issubclass(fg.InputError, ValueError) and issubclass(fg.ConvergenceError, RuntimeError)


@pytest.mark.parametrize("line", LINES)
def test_every_flag_is_taken(line):
    assert parse(line.split()).command == line.split()[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("run", RUNS)
def test_its_measurements_open_and_are_written_again_as_they_were(tmp_path, run):
    fg.load(DATA / f"{run}.npz").save(tmp_path / "again.npz")
    with np.load(DATA / f"{run}.npz") as old, np.load(tmp_path / "again.npz") as new:
        np.testing.assert_equal(dict(new), dict(old))


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr("fem_gelfand.plots.result.draw_result", lambda _, path, *rest: path.touch())


@pytest.mark.parametrize("run", RUNS)
def test_its_results_open_whole_and_say_why_they_have_no_error_bars(tmp_path, run):
    result = fg.load_result(DATA / run)
    summary = json.loads((DATA / run / "summary.json").read_text(encoding="utf-8"))
    assert (result.summary, result.converged, list(result.warnings)) == (summary, True, summary["warnings"])
    result.save(tmp_path)
    with np.load(DATA / run / "result.npz") as old, np.load(tmp_path / "result.npz") as new:
        np.testing.assert_equal(dict(new), dict(old))
    assert json.loads((tmp_path / "summary.json").read_text(encoding="utf-8")) == summary
    with pytest.raises(fg.InputError, match="an earlier release made it"):
        result.samples(1)


def keys(summary, *path):
    nested = (keys(value, *path, key) for key, value in summary.items() if isinstance(value, dict))
    return {(*path, key) for key in summary}.union(*nested)


@pytest.mark.parametrize("run", RUNS)
def test_its_checkpoints_resume_within_stage_2_and_end_where_a_fresh_run_does(tmp_path, run, capsys, undrawn):
    shutil.copy(DATA / f"{run}_checkpoint.npz", tmp_path / "checkpoint.npz")
    line = ["invert", str(DATA / f"{run}.npz"), *RUNS[run], "--cells", "10", "-o"]
    assert main([*line, str(tmp_path), "--resume"]) == 0
    progress = capsys.readouterr().err
    assert "step 3:" in progress and "step 2:" not in progress
    old, new = fg.load_result(DATA / run), fg.load_result(tmp_path)
    if old.a_convex is not None:
        np.testing.assert_allclose(new.a_convex, old.a_convex, atol=1e-12)
    assert main([*line, str(tmp_path / "fresh")]) == 0
    assert np.linalg.norm(new.a - fg.load_result(tmp_path / "fresh").a) < 0.05 * np.linalg.norm(new.a)
    # The prior's weight is chosen by another rule than in those releases.
    assert np.linalg.norm(new.a - old.a) < np.linalg.norm(new.a_std)
    if run.startswith("d6a4690"):
        # Stage 1 runs in more cases.
        lost = keys(old.summary) - keys(new.summary)
        assert all("skipped" in key for key in lost)
