"""The 2-D demo, and the package as it is installed outside the checkout."""

import json
import os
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


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_2d_demo_recovers_its_letter_and_names_the_picture(ranks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISPLAY", raising=False)
    run = on_ranks(ranks, ROOT / "demos" / "letter_A_2d.py")
    assert run.returncode == 0, run.stderr
    picture = tmp_path / run.stdout.split()[-1]
    assert np.ptp(imread(picture)) > 0.5
    assert json.loads(picture.with_name("summary.json").read_text())["warnings"] == []
    with np.load(picture.with_name("result.npz")) as result:
        rough, fine = (
            score(fg.letter("A"), (result["x1"], result["x2"]), result[k]) for k in ("a_convex", "a")
        )
    assert fine.error < 0.6 and fine.error < rough.error < 0.8
    assert fine.integral == pytest.approx(1, abs=0.03)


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
