"""A result saved, loaded, drawn and handed to DOLFINx."""

import json
from dataclasses import fields, replace

import numpy as np
import pytest
from ranks import on_ranks

import fem_gelfand as fg
from fem_gelfand.problem.result import Outline


def in_body(dim):
    axes = tuple(10 * i + 0.5 * (np.arange(n) + 0.5) for i, n in enumerate((4, 3, 2)[:dim]))
    a = np.random.default_rng(0).normal(size=(4, 3, 2)[:dim])
    vertices = np.vstack([np.zeros(dim), np.eye(dim)]) + [0, 10, 20][:dim]
    body = Outline(vertices, np.array([np.delete(np.arange(dim + 1), i) for i in range(dim + 1)]), a > -1)
    return fg.Result(axes, a, None, a**2, (), {"n": 1}, False, ("Mind σ.",), vertices[:1], vertices[1:], body)


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr("fem_gelfand.plots.result.draw_result", lambda _, path, *rest: path.touch())


@pytest.mark.parametrize("dim", [2, 3])
def test_the_result_of_a_body_comes_back_whole_and_without_stage_1(tmp_path, dim):
    saved = in_body(dim)
    saved.save(tmp_path)
    loaded = fg.load_result(tmp_path)
    for name in {field.name for field in fields(saved)} - {"body", "summary"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(saved, name), name)
    np.testing.assert_equal(vars(loaded.body), vars(saved.body))
    with np.load(tmp_path / "result.npz") as file:
        assert "a_convex" not in file and loaded.summary["n"] == 1


@pytest.mark.parametrize("dim", [2, 3])
def test_paraview_finds_the_body_and_the_fibres(tmp_path, dim):
    import pyvista

    saved = in_body(dim)
    saved.save(tmp_path)
    body, survey, grid = (pyvista.read(tmp_path / f"{name}.vtk") for name in ("body", "survey", "result"))
    assert body.points[:, :dim].tolist() == survey.points[:, :dim].tolist() == saved.body.vertices.tolist()
    assert [body.get_cell(i).point_ids for i in range(body.n_cells)] == saved.body.facets.tolist()
    assert survey["source"].tolist() == [1] + [0] * dim
    assert grid["inside"].tolist() == (grid["a"] > -1).tolist()
    replace(saved, body=None).save(tmp_path)
    assert not (tmp_path / "body.vtk").exists()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda folder: (folder / "result.npz").unlink(), "holds no result.npz"),
        (lambda folder: np.savez(folder / "result.npz", times=[1]), "holds no result: `a`"),
        (lambda folder: np.savez(folder / "result.npz", a=[[1]], x1=[1], x2=[1, 2]), "`a` has shape"),
        (lambda folder: np.savez(folder / "result.npz", format_version=9), "Upgrade"),
        (lambda folder: (folder / "summary.json").write_text('{"conv'), "summary.json: .*cut short"),
    ],
)
def test_a_folder_without_a_sound_result_is_refused(tmp_path, spoil, words):
    in_body(2).save(tmp_path)
    spoil(tmp_path)
    with pytest.raises(fg.InputError, match=words):
        fg.load_result(tmp_path)


def test_a_result_that_has_lost_its_summary_opens_with_a_warning(tmp_path):
    replace(in_body(2), converged=True).save(tmp_path)
    (tmp_path / "summary.json").unlink()
    loaded = fg.load_result(tmp_path)
    assert not loaded.converged and "summary.json is missing" in loaded.warnings[0]


MOMENTS = """
import json, sys, ufl, fem_gelfand as fg
a = fg.load_result(sys.argv[1]).function()
from dolfinx import fem
mesh = a.function_space.mesh
x = ufl.SpatialCoordinate(mesh)
moments = [mesh.comm.allreduce(fem.assemble_scalar(fem.form(a * x[i] * ufl.dx))) for i in range(len(x))]
mesh.comm.rank or print(json.dumps(moments))
"""


@pytest.mark.parametrize(("dim", "ranks"), [(2, 1), (3, 2)])
def test_the_function_has_the_moments_of_a_in_the_datas_coordinates(tmp_path, dim, ranks):
    result = in_body(dim)
    result.save(tmp_path)
    run = on_ranks(ranks, "-c", MOMENTS, tmp_path)
    assert run.returncode == 0, run.stderr
    expected = [(result.a * x).sum() * 0.5**dim for x in np.meshgrid(*result.axes, indexing="ij")]
    assert json.loads(run.stdout) == pytest.approx(expected)


def test_a_notebook_can_show_the_plot():
    assert in_body(2).plot()._repr_png_().startswith(b"\x89PNG")
