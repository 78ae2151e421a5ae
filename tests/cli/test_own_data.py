"""Imperfect records, from the file to the result, through the command line."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from ranks import ROOT, on_ranks

import fem_gelfand as fg
from benchmarks.instruments import record
from benchmarks.own_data import patchy, quarter_dead
from benchmarks.reference import measure, score, truth
from fem_gelfand.cli import main

COARSE = ("--cells", "16", "--nodes", "10")
rng = np.random.default_rng


def in_other_units(data, length, duration, rng):
    """The same heat experiment, moved and stretched, with a background, a strength and shuffled sensors.

    Its coefficient is the first one's over `duration`.
    """
    order, face_order = rng.permutation(len(data.points)), rng.permutation(len(data.neumann_points))
    places = {"lower": data.lower, "upper": data.upper, "source": data.source}
    places |= {"points": data.points[order], "neumann_points": data.neumann_points[face_order]}
    factor = 5e6 * np.exp(-1.5 * data.times)[:, None] / length**data.prism.dim
    return fg.Measurements(
        "heat",
        **{key: length * x - 41.5 for key, x in places.items()},
        times=duration * data.times,
        dirichlet=factor * data.dirichlet[:, order],
        neumann=factor / length * data.neumann[:, face_order],
        noise=data.noise,
        diffusivity=length**2 / duration,
        background=-1.5 / duration,
        amplitude=5e6,
    )


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@pytest.fixture
def invert(tmp_path, monkeypatch):
    monkeypatch.setattr("fem_gelfand.plots.result.draw_result", lambda _, path, *rest: path.touch())

    def invert(data, *flags, name="data.npz"):
        data.save(tmp_path / name)
        assert main(["invert", str(tmp_path / name), "-o", str(tmp_path), "--min", "0", *flags]) == 0
        with np.load(tmp_path / "result.npz") as file:
            return (file["x1"], file["x2"]), file["a"]

    return invert


def test_units_a_background_and_the_order_of_sensors_do_not_change_a(invert):
    data = measure("A2")
    axes, a = invert(data, *COARSE)
    other_axes, other = invert(in_other_units(data, 25, 8e3, rng(0)), *COARSE, name="data.csv")
    np.testing.assert_allclose(other_axes[0], 25 * axes[0] - 41.5)
    assert distance(8e3 * other, a) < 0.02


@pytest.mark.parametrize("axes", [[0, 1], [1, 0]], ids=["source beyond x1", "source beyond x2"])
def test_a_mirrored_experiment_gives_the_mirrored_coefficient(invert, axes):
    data = replace(measure("A2"), neumann=None, neumann_points=None)
    moved = {key: ((getattr(data, key) - 1.5) * [-1, 1] + 1.5)[..., axes] for key in ("source", "points")}
    grid, a = invert(replace(data, **moved), *COARSE)
    assert score(truth("A2"), grid, a.transpose(axes)[::-1]).error < 0.6


def test_a_quarter_of_the_sensors_may_be_dead(invert, capsys):
    assert score(truth("A10"), *invert(quarter_dead(measure("A10"), rng(0)))).error < 0.52
    assert "19 of 76 Dirichlet sensors" in capsys.readouterr().err


def test_an_unstated_noise_floor_is_allowed_for(invert):
    assert score(truth("A10"), *invert(measure("A10", floor=1e-3))).error < 0.57


def test_an_unknown_strength_is_fitted_from_a_patchy_record_that_starts_before_the_source(invert, tmp_path):
    data = patchy(measure("A2"), rng(0))
    values = np.vstack([np.zeros((2, len(data.points))), 250 * data.dirichlet])
    data = replace(data, times=np.r_[-0.1, 0, data.times], dirichlet=values)
    found = score(truth("A2"), *invert(data, "--fit-amplitude", *COARSE))
    assert found.error < 0.7 and found.integral == pytest.approx(1, abs=0.1)
    assert json.loads((tmp_path / "summary.json").read_text())["amplitude"] == pytest.approx(250, rel=0.005)


def test_overload_values_are_left_out(invert):
    data = measure("A2")
    spoilt = np.where(rng(7).random(data.dirichlet.shape) < 1e-3, 9.9e37, data.dirichlet)
    assert score(truth("A2"), *invert(replace(data, dirichlet=spoilt), *COARSE)).error < 0.6


def test_a_diffusivity_in_the_wrong_unit_is_named_and_fitted(invert, capsys):
    assert score(truth("A2"), *invert(replace(measure("A2"), diffusivity=10), *COARSE)).error < 0.6
    assert "`diffusivity` is about 10 times too large" in capsys.readouterr().err


def test_a_refusal_by_the_solver_names_the_file(tmp_path, capsys):
    data = measure("A2", samples=50)
    replace(data, dirichlet=0 * data.dirichlet).save(tmp_path / "dark.npz")
    assert main(["invert", str(tmp_path / "dark.npz"), "-o", str(tmp_path), "-q"]) == 2
    assert "dark.npz: " in capsys.readouterr().err


def test_the_how_to_takes_a_photon_counters_files_to_a_picture(invert, tmp_path, monkeypatch):
    bench = record("A2", "bench")
    monkeypatch.chdir(tmp_path)
    files = {"run": bench.dirichlet, "reference": bench.reference, "response": bench.response}
    for name, values in (files | {"fibres": 20 * bench.points}).items():
        np.savetxt(f"{name}.txt", values)
    exec((ROOT / "docs" / "instruments.md").read_text("utf-8").split("```python")[1].split("```")[0], {})
    axes, a = invert(fg.load("run.npz"), *COARSE)
    assert score(truth("A2"), [x / 20 for x in axes], 5 * a).error < 0.68
    fitted = json.loads((tmp_path / "summary.json").read_text())["instrument"]
    assert fitted["delay"]["value"] == pytest.approx(5 * 0.002, rel=0.1)


def test_a_killed_run_goes_on_from_its_last_step_on_another_number_of_ranks(invert, tmp_path, capsys):
    whole = invert(measure("A2"), *COARSE)[1]
    command = [
        "-m",
        "fem_gelfand",
        "invert",
        tmp_path / "data.npz",
        "-o",
        tmp_path / "killed",
        "--min",
        "0",
        *COARSE,
    ]
    with subprocess.Popen([sys.executable, *command], stderr=subprocess.PIPE, encoding="utf-8") as run:
        assert any("step 2:" in line for line in run.stderr)
        run.kill()
    resumed = on_ranks(2, *command, "--resume")
    assert resumed.returncode == 0 and "step 1:" not in resumed.stderr
    assert distance(np.load(tmp_path / "killed" / "result.npz")["a"], whole) < 0.01
    assert main([*map(str, command[2:]), "--resume", "--max", "9"]) == 2
    assert "checkpoint is from other settings: bounds" in capsys.readouterr().err


def test_the_optics_demo_finds_its_absorber(tmp_path):
    demo = ROOT / "demos" / "diffuse_optics.py"
    subprocess.run([sys.executable, demo, tmp_path], check=True, capture_output=True)
    with np.load(tmp_path / "result.npz") as file:
        excess, x = -file["a"] * 1.4 / 0.2998, np.meshgrid(file["x1"], file["x2"], indexing="ij")
    assert [np.average(axis, weights=excess) for axis in x] == pytest.approx([18, 9], abs=0.5)
    assert 30 * 24 * excess.mean() == pytest.approx(0.01 * np.pi * 4**2, rel=0.1)


def test_the_table_in_the_reference_is_read(tmp_path):
    table = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8").split("```csv")[1].split("```")[0]
    (tmp_path / "example.csv").write_text(table)
    data = fg.load(tmp_path / "example.csv")
    assert data.points.tolist() == [[1, 1.5], [1.5, 1], [2, 2]] and data.neumann[0, 0] == -0.00043
