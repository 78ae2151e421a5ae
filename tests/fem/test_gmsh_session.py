"""Meshing inside a gmsh session of the caller's."""

import numpy as np
import pytest
from mpi4py import MPI

from fem_gelfand.fem.ball import ball
from fem_gelfand.fem.gmsh_session import gmsh_session
from fem_gelfand.problem.prism import Prism


def disk_nodes():
    return ball(Prism(np.ones(2), np.full(2, 2.0)), 3.0, 0.3, 0.5, MPI.COMM_SELF).geometry.x


@pytest.fixture
def gmsh():
    """A session with two models, of which the first is current, and options and variables of its own."""
    with gmsh_session() as gmsh:
        gmsh.model.add("mine")
        gmsh.model.occ.addRectangle(0, 0, 0, 0.1, 0.1)
        gmsh.model.occ.synchronize()
        gmsh.model.add("other")
        gmsh.model.setCurrent("mine")
        for name, value in (("ElementOrder", 2), ("RecombineAll", 1), ("MeshSizeFactor", 2 / 3)):
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.option.setString("Geometry.OCCTargetUnit", "M")
        gmsh.parser.setNumber("radius", [7.0, 8.0])
        gmsh.parser.setString("label", ["mine"])
        yield gmsh


def state(gmsh, folder):
    gmsh.model.mesh.clear()
    gmsh.model.mesh.generate(2)
    gmsh.write(str(folder / "options.opt"))
    variables = {n: (*gmsh.parser.getNumber(n), *gmsh.parser.getString(n)) for n in gmsh.parser.getNames()}
    nodes = gmsh.model.mesh.getNodes()[1].tolist()
    options = [line for line in (folder / "options.opt").read_text().splitlines() if "read-only" not in line]
    return gmsh.model.list(), gmsh.model.getCurrent(), variables, options, nodes


def test_our_mesh_does_not_depend_on_the_callers_session(request):
    alone = disk_nodes()
    request.getfixturevalue("gmsh")
    np.testing.assert_array_equal(disk_nodes(), alone)


def test_the_callers_session_is_as_it_was_after_our_meshing(gmsh, tmp_path):
    state(gmsh, tmp_path)  # Writing options sets one.
    before = state(gmsh, tmp_path)
    disk_nodes()
    assert state(gmsh, tmp_path) == before


def test_the_callers_session_is_as_it_was_after_our_failure(gmsh, tmp_path):
    (tmp_path / "bad.geo").write_text("Mesh.Algorithm = 5; size = 3; Line(1) = {;\n")
    state(gmsh, tmp_path)
    before = state(gmsh, tmp_path)
    with pytest.raises(Exception, match="syntax error"), gmsh_session():
        gmsh.merge(str(tmp_path / "bad.geo"))
    assert state(gmsh, tmp_path) == before
