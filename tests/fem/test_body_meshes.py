"""Reading and meshing bodies, and putting fibres in them."""

import numpy as np
import pytest
from bodies import BOX, DISC, POINTS, SOURCES, exported, geometry, planned, ring, written
from dolfinx import mesh
from mpi4py import MPI

from fem_gelfand import InputError
from fem_gelfand.fem.gmsh_session import gmsh_session
from fem_gelfand.fem.sensors import push_forward
from fem_gelfand.meshing.cells import MOST_CELLS
from fem_gelfand.meshing.generation import generate
from fem_gelfand.meshing.grading import Grading
from fem_gelfand.problem.prism import Prism


def test_our_mesh_follows_the_surface_and_is_finer_at_the_fibres(tmp_path):
    body = planned(geometry(tmp_path, f"Mesh.MeshSizeMax = 1e-4; {DISC}")).body
    vertices, facets = body.surface()
    assert np.hypot(*vertices.T) == pytest.approx(1)
    lengths = np.linalg.norm(np.diff(vertices[facets], axis=1)[:, 0], axis=1)
    assert lengths.sum() == pytest.approx(2 * np.pi, rel=2e-3)
    to_fibre = np.linalg.norm(vertices[facets].mean(1)[:, None] - POINTS, axis=-1).min(1)
    assert lengths[to_fibre.argmin()] < lengths.max() / 2
    assert body.moved < 1e-5 and body.cell_count < 1000


def test_a_step_file_is_meshed_like_its_geometry(tmp_path):
    step, geo = (planned(x).body for x in (exported(tmp_path, "body.step"), geometry(tmp_path)))
    assert step.cell_count == pytest.approx(geo.cell_count, rel=0.1)
    assert step.points == pytest.approx(geo.points, abs=1e-5)


def test_fibres_just_off_a_faceted_surface_move_to_its_nearest_point(tmp_path):
    points = ring(40, 1.0, 0.3)
    body = planned(exported(tmp_path, "body.msh"), points=points).body
    steps = body.origin + body.length * body.points - points
    assert 0.005 < np.linalg.norm(steps, axis=1).max() <= 0.3**2 / 8
    assert abs(steps[:, 0] * points[:, 1] - steps[:, 1] * points[:, 0]).max() < 1e-3
    assert body.contains(body.points).all()
    assert body.origin + body.length * body.sources == pytest.approx(SOURCES)


def test_parts_that_touch_become_one_body(tmp_path):
    halves = "Rectangle(1) = {-1, -1, 0, 1.1, 2}; Rectangle(2) = {0.1, -1, 0, 0.9, 2};"
    vertices, _ = planned(geometry(tmp_path, halves)).body.surface()
    assert abs(vertices).max(1) == pytest.approx(1)


def test_the_digest_tells_meshes_apart(tmp_path):
    first, again, other = (planned(geometry(tmp_path), scale=x).body.digest() for x in (2, 2, 2.5))
    assert first == again != other


def test_curved_cells_that_would_fold_stay_straight(tmp_path):
    hole = "Disk(2) = {0, 0, 0, 0.997}; Rotate {{0, 0, 1}, {0, 0, 0}, 0.1} {Surface{2};}"
    thin = DISC + hole + "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
    body = planned(geometry(tmp_path, thin), ring(3, 0.998), scale=3).body
    cells = np.arange(body.cell_count)
    corners = [np.tile(x, (len(cells), 1)) for x in np.eye(3)[:, 1:]]
    jacobians = np.array([np.linalg.det(push_forward(body.mesh, cells, X)[1]) for X in corners])
    assert (jacobians / jacobians[0] > 0).all()


def squashed():
    square = mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [4, 4])
    square.geometry.x[square.geometry.x[:, 0] == 0.5, 0] = 0
    return square


BAD = {
    "8 of the body's cells are flat": lambda _: squashed(),
    "does not exist": lambda folder: folder / "absent.geo",
    "Convert it": lambda folder: written(folder / "body.txt", DISC),
    "cannot be read": lambda folder: geometry(folder, "Disk(1) = {0, 0"),
    "not a gmsh mesh": lambda folder: written(folder / "body.msh", DISC),
    "is empty": lambda folder: geometry(folder, ""),
    "no 2-D cells": lambda folder: exported(folder, "body.msh", dim=1),
    "dimension 3": lambda folder: geometry(folder, "Sphere(1) = {0, 0, 0, 1};"),
    "dimension 1": lambda _: mesh.create_unit_interval(MPI.COMM_SELF, 4),
    "plane of x1 and x2": lambda folder: geometry(
        folder, DISC + "Rotate {{1,0,0}, {0,0,0}, 1} {Surface{1};}"
    ),
    "same units": lambda folder: geometry(folder, "Disk(1) = {0, 0, 0, 0.001};"),
    "spans .* same units": lambda folder: geometry(folder, "Disk(1) = {0, 0, 0, 1000};"),
    "10 times smaller": lambda folder: geometry(folder, "Disk(1) = {0, 0, 0, 10};"),
    r"Sensor \d.* lies 0.1.* outside": lambda folder: geometry(folder, "Disk(1) = {0, 0, 0, 0.9};"),
    "is a int": lambda _: 3,
    "Give it with --body": lambda _: None,
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_body_is_refused_by_its_cause(cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        planned(BAD[cause](tmp_path), scale=2)


def test_a_box_that_misses_the_body_is_refused(tmp_path):
    found = planned(geometry(tmp_path), box=Prism(np.array([2.0, 2.0]), np.array([4.0, 4.0])), scale=2)
    with pytest.raises(InputError, match="misses the body"):
        found.body.inside(found.prism, (8, 8))


def test_too_many_cells_are_refused_before_they_are_made(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="would need about .* over the limit of 200,000"):
        planned(geometry(tmp_path), scale=0.005)
    monkeypatch.setitem(MOST_CELLS, 2, 500)
    holes = "For i In {2:50}\nDisk(i) = {i / 50 - 0.5, 0, 0, 0.005};\nEndFor\n"
    sieve = DISC + holes + "BooleanDifference{Surface{1}; Delete;}{Surface{2:50}; Delete;}"
    with pytest.raises(InputError, match="would need at least"), gmsh_session() as gmsh:
        gmsh.merge(str(geometry(tmp_path, sieve)))
        generate({1: [0]}, Grading(POINTS, BOX, BOX, 0.3, 0.3, 0.3, 0.5), 1.0)
    with pytest.raises(InputError, match="has 800 cells"):
        planned(mesh.create_unit_square(MPI.COMM_SELF, 20, 20))
