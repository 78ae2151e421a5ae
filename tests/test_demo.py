"""The demos of letters, and the package as it is installed outside the checkout."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread
from ranks import ROOT, on_ranks

import fem_gelfand as fg
from benchmarks.reference import score


def python(*arguments, **options):
    run = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert run.returncode == 0, run.stderr
    return run


@pytest.fixture
def demo(tmp_path, monkeypatch):
    """Run a demo at its small size. Returns the errors that it prints, and the picture that it names."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISPLAY", raising=False)

    def run(name, *options, ranks=1):
        done = on_ranks(ranks, *options, ROOT / "demos" / f"{name}.py", "--small")
        assert done.returncode == 0, done.stderr
        picture = tmp_path / done.stdout.split()[-1]
        assert np.ptp(imread(picture)) > 0.5
        return [float(error) for error in re.findall(r"error (\S+)", done.stdout)], picture

    return run


def test_the_2d_demo_gains_from_a_survey_and_from_waves_on_two_ranks(demo):
    (one, survey, waves), picture = demo("letter_A_2d", ranks=2)
    assert waves < survey < one < 0.66 and waves < 0.5
    result, truth = fg.load_result(picture.parent), fg.letter("A")
    rough, fine = (score(truth, result.axes, a) for a in (result.a_convex, result.a))
    assert result.warnings == () and picture.with_name("result.png").exists()
    assert one == round(fine.error, 2) < rough.error < 0.8 and fine.integral == pytest.approx(1, abs=0.1)


def test_the_3d_demo_gains_from_a_survey_and_from_waves(demo, tmp_path, monkeypatch):
    # Loading PyVista for each picture would take longer than the solves. The plots' tests draw with it.
    (tmp_path / "pyvista.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")]))
    # So would the ball, which has its own tests in 3-D.
    (one, survey, waves), picture = demo("letter_K_3d", "-m", "bridge")
    assert max(survey, waves) < min(one, 0.7) and one < 0.76
    assert fg.load_result(picture.parent).a.ndim == 3


def test_the_wave_demo_sees_more_than_heat(demo):
    (heat, waves), _ = demo("gelfand_wave_2d")
    assert waves < 0.46 and waves < heat < 0.55


def test_plain_gauss_newton_needs_stage_1_and_rising_frequency_does_not(demo):
    (from_zero, from_stage_1, rising), _ = demo("no_first_guess")
    assert from_zero > 0.9 and max(from_stage_1, rising) < 0.55


def test_the_cauchy_demo_recovers_the_solution_near_its_data_on_two_ranks():
    run = on_ranks(2, ROOT / "demos" / "cauchy_problem.py", "--small")
    assert run.returncode == 0 and "not converged" not in run.stdout, run.stderr
    errors = np.array(re.findall(r"error (\S+)", run.stdout), float).reshape(4, 2)
    assert (errors < [0.02, 0.3]).all()


def test_an_installed_wheel_simulates_and_inverts_without_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("fem_gelfand", "meshes"):
        shutil.copytree(ROOT / folder, source / folder, symlinks=True)
    for file in [ROOT / "pyproject.toml", ROOT / "LICENSE", *ROOT.glob("README.md")]:
        shutil.copy(file, source)
    python(
        "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", site, source
    )
    shutil.rmtree(source)

    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": path}}
    home = python("-c", "import fem_gelfand; print(fem_gelfand.__file__)", **outside).stdout
    assert home.startswith(str(site))
    command = site / "bin" / "fem-gelfand"
    python(command, "simulate", "--phantom", "Ω", "--noise", "0.01", "-o", "data.npz", **outside)
    python(command, "invert", "data.npz", "-o", "out", "--no-refine", **outside)
    with np.load(tmp_path / "out" / "result.npz") as result:
        assert score(fg.letter("Ω"), (result["x1"], result["x2"]), result["a"]).error < 0.9
