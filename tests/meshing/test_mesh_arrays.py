"""Whatever a mesh came from, it is one conforming body with its labels, or it is refused."""

import numpy as np
import pytest
from bodies import BOX, LEAKAGE, POINTS, SOURCES, centres, grid, planned, volume, written
from dolfinx import io, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from ranks import on_ranks

from fem_gelfand import InputError
from fem_gelfand.forward.body_plan import Medium
from fem_gelfand.problem.prism import Prism

NODES, CELLS = grid()
RIGHT = NODES[CELLS].mean(1)[:, 0] > 0.5
TIMES = np.array([0.1, 0.3, 1.0])


def msh(nodes, cells, labels):
    """Version 2.2, with all cells in one entity, as meshio writes it."""
    rows = ["$MeshFormat\n2.2 0 8\n$EndMeshFormat", '$PhysicalNames\n1\n2 2 "skin"\n$EndPhysicalNames']
    rows += ["$Nodes", len(nodes), *(f"{i} {x} {y} 0" for i, (x, y) in enumerate(nodes, 1)), "$EndNodes"]
    rows += ["$Elements", len(cells)]
    rows += [f"{i + 1} 2 2 {labels[i]} 1 {a} {b} {c}" for i, (a, b, c) in enumerate(cells + 1)]
    return "\n".join(map(str, [*rows, "$EndElements\n"]))


def curves(body, scale=1.0):
    """Without units, so the same at any `scale` of the lengths."""
    box = Prism(scale * BOX.lower, scale * BOX.upper)
    found = planned(body, scale * SOURCES, scale * POINTS, box, medium=Medium(scale**2, 0.0, LEAKAGE * scale))
    diffusion = found.diffusion(2)
    diffusion.factorise(1.0, 0.0)
    u = diffusion.curves(TIMES / 4)
    diffusion.destroy()
    return u, found.body


@settings(max_examples=15)
@given(seed=st.integers(0, 2**32), exponent=st.integers(-7, 7))
def test_a_mesh_renumbered_flipped_regrouped_and_rescaled_gives_the_same_curves(seed, exponent):
    rng, scale = np.random.default_rng(seed), 10.0**exponent
    # Some cells get nodes of their own, and some are listed again in another group.
    cells = CELLS + len(NODES) * rng.integers(2, size=(len(CELLS), 1))
    cells = np.r_[cells, cells[rng.random(len(cells)) < rng.random()]]
    order = rng.permutation(2 * len(NODES))
    cells = rng.permuted(rng.permutation(np.argsort(order)[cells]), axis=1)
    nodes = scale * np.r_[NODES, NODES + 1e-13][order]
    found, body = curves((nodes, cells, rng.integers(4, size=len(cells))), scale)
    assert body.cell_count == len(CELLS)
    np.testing.assert_allclose(found, curves((NODES, CELLS))[0], rtol=1e-6)


def test_a_file_that_lists_cells_twice_and_does_not_share_nodes_gives_the_clean_curves(tmp_path):
    cells = CELLS + len(NODES) * RIGHT[:, None]
    text = msh(np.r_[NODES, NODES], np.r_[cells, cells[RIGHT]], [1] * len(cells) + [2] * RIGHT.sum())
    found, body = curves(written(tmp_path / "body.msh", text))
    np.testing.assert_allclose(found, curves((NODES, CELLS))[0], rtol=1e-6)
    assert body.names == {1: "1", 2: "skin"}
    assert (body.labels == 1 + (centres(body)[:, 0] > 0.5)).all()


def test_cells_of_a_file_outside_its_groups_are_left_out_with_a_warning(tmp_path):
    hole = abs(NODES[CELLS].mean(1)).max(1) < 0.5
    body = planned(written(tmp_path / "body.msh", msh(NODES, CELLS, 1 - hole))).body
    assert volume(body) == pytest.approx(3)
    assert "8 cells of the mesh are in no physical group" in body.warnings[0]


def test_arrays_from_matlab_keep_their_labels():
    body = planned((np.c_[NODES, 0 * NODES[:, 0]], CELLS + 1.0, 7.0 * RIGHT[:, None], {7: "bone"})).body
    assert body.names == {0: "0", 7: "bone"}
    assert (volume(body, 0), volume(body, 7)) == pytest.approx((3, 1))


def test_corners_that_go_round_make_quadrilaterals_and_hexahedra():
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    assert volume(planned((square, [range(4)])).body) == pytest.approx(4)
    cube = np.c_[np.r_[square, square], [-1] * 4 + [1] * 4]
    body = planned((cube, [range(8)]), 0.9 * cube[:1], cube[1:], Prism(cube[0], cube[6])).body
    assert volume(body) == pytest.approx(8)


def from_xdmf(path, comm):
    with io.XDMFFile(comm, path, "r") as file:
        read = file.read_mesh(name="mesh")
        tags = file.read_meshtags(read, name="regions")
    body = planned((read, tags, {5: "right"}), comm=comm).body
    assert body.names == {0: "0", 5: "right"}
    assert (body.labels == 5 * (centres(body)[:, 0] > 0.5)).all()


def test_xdmf_keeps_its_labels_on_one_rank_and_on_two(tmp_path):
    square = mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [4, 4])
    tags = mesh.meshtags(square, 2, mesh.locate_entities(square, 2, lambda x: x[0] > 0.4), 5)
    tags.name = "regions"
    with io.XDMFFile(MPI.COMM_SELF, path := tmp_path / "body.xdmf", "w") as file:
        file.write_mesh(square)
        file.write_meshtags(tags, square.geometry)
    from_xdmf(path, MPI.COMM_SELF)
    run = on_ranks(2, __file__, path, timeout=120)
    assert run.returncode == 0, run.stderr


def beside(nodes, cells):
    return np.r_[NODES, nodes], np.r_[CELLS, cells + len(NODES)]


def hanging():
    """One inner triangle is halved, and its neighbour is not."""
    a, b, c = CELLS[i := np.linalg.norm(NODES[CELLS].mean(1), axis=1).argmin()]
    halves = [[a, len(NODES), c], [len(NODES), b, c]]
    return np.r_[NODES, [(NODES[a] + NODES[b]) / 2]], np.r_[np.delete(CELLS, i, 0), halves]


def spiral():
    """A sound strip of cells that winds on over its own start."""
    x, cells = grid(8)
    z = (0.7 + 0.3 * x[:, 1]) * np.exp(3.5j * x[:, 0])
    return np.c_[z.real, z.imag], cells


BAD = {
    "2 unconnected or overlapping parts.* at .4": lambda: beside(
        NODES[CELLS[0]] + 3.2, np.array([[0, 1, 2]])
    ),
    "2 unconnected or overlapping": lambda: beside(0.3 * NODES + 0.01, CELLS),
    "touch without sharing nodes": hanging,
    "overlapping parts, or": spiral,
    "folded cells": lambda: (np.where(abs(NODES).max(1, keepdims=True) < 0.1, [0.7, 0.1], NODES), CELLS),
    "overlapping parts or folded": lambda: ([[-1, -1], [1, -1], [-0.8, -0.8], [-1, 1]], [range(4)]),
    "labels as a third array": lambda: (NODES, np.c_[CELLS, RIGHT, RIGHT]),
    "without any labels": lambda: (np.c_[NODES, NODES], CELLS),
    "nodes 2 to 26, but there are 25": lambda: (NODES, CELLS + 2),
    "25 `labels` for 32 cells": lambda: (NODES, CELLS, np.ones(25)),
    "not whole numbers": lambda: (NODES, CELLS + 0.5),
    "not by number": lambda: (NODES, CELLS, RIGHT * 1, ["skin"]),
    "not tags of its cells": lambda: (mesh.create_unit_square(MPI.COMM_SELF, 2, 2), np.ones(8)),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_mesh_that_is_no_sound_body_is_refused_by_its_cause(cause):
    with pytest.raises(InputError, match=cause):
        planned(BAD[cause]())


if __name__ == "__main__":
    import sys

    from_xdmf(sys.argv[1], MPI.COMM_WORLD)
