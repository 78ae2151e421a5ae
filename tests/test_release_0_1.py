"""What release 0.1.0 documented keeps working, and the files that it wrote open and resume."""

import json
import shutil
from inspect import signature
from pathlib import Path

import numpy as np
import pytest

import fem_gelfand as fg
from fem_gelfand.cli import main
from fem_gelfand.cli.parser import parse

FILES = Path(__file__).parent / "data" / "0.1.0"
# fmt: off
CALLS = {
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
# fmt: on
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
    "convert x y --quiet",
    "convert x y -q",
    "inspect x --output y.png",
    "inspect x -o y.png",
    "inspect x --no-picture",
]


@pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__qualname__)
def test_every_argument_keeps_its_name_its_place_and_its_default(function):
    before, now = signature(CALLS[function]).parameters, signature(function).parameters
    for place, (name, old) in enumerate(before.items()):
        assert old.default in (old.empty, ..., now[name].default), name
        if old.kind != old.KEYWORD_ONLY:
            assert (list(now)[place], now[name].kind) == (name, old.kind)
    assert all(new.default is not new.empty for name, new in now.items() if name not in before)


def test_the_errors_keep_their_bases():
    assert issubclass(fg.InputError, ValueError) and issubclass(fg.ConvergenceError, RuntimeError)


@pytest.mark.parametrize("line", LINES)
def test_every_flag_is_taken(line):
    assert parse(line.split()).command == line.split()[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["heat", "wave"])
def test_its_measurements_open_and_are_written_again_as_they_were(tmp_path, kind):
    fg.load(FILES / f"{kind}.npz").save(tmp_path / "again.npz")
    with np.load(FILES / f"{kind}.npz") as old, np.load(tmp_path / "again.npz") as new:
        np.testing.assert_equal(dict(new), dict(old))


@pytest.mark.parametrize("kind", ["heat", "wave"])
def test_its_results_open_whole(tmp_path, kind):
    result = fg.load_result(FILES / kind)
    summary = json.loads((FILES / kind / "summary.json").read_text(encoding="utf-8"))
    assert (result.summary, result.converged, result.warnings) == (summary, True, ())
    result.save(tmp_path)
    with np.load(FILES / kind / "result.npz") as old, np.load(tmp_path / "result.npz") as new:
        np.testing.assert_equal(dict(new), dict(old))
    assert json.loads((tmp_path / "summary.json").read_text(encoding="utf-8")) == summary


@pytest.mark.parametrize("kind", ["heat", "wave"])
def test_its_checkpoints_resume_within_stage_2_and_end_near_its_result(tmp_path, kind, capsys, monkeypatch):
    monkeypatch.setattr("fem_gelfand.plots.result.draw_result", lambda _, path, *rest: path.touch())
    shutil.copy(FILES / f"{kind}_checkpoint.npz", tmp_path / "checkpoint.npz")
    flags = ["--min", "0", "--nodes", "10", "--cells", "10", "--resume"]
    assert main(["invert", str(FILES / f"{kind}.npz"), "-o", str(tmp_path), *flags]) == 0
    progress = capsys.readouterr().err
    assert "step 3:" in progress and "step 2:" not in progress
    old, new = fg.load_result(FILES / kind), fg.load_result(tmp_path)
    np.testing.assert_allclose(new.a_convex, old.a_convex, atol=1e-12)
    assert np.linalg.norm(new.a - old.a) < 0.15 * np.linalg.norm(old.a)
