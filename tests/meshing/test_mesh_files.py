"""Geometries and meshes as gmsh and CAD programs write them."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from bodies import BOX, DISC, POINTS, SOURCES, centres, exported, geometry, grid, planned, volume, written
from ranks import ROOT
from scipy.spatial import ConvexHull

from fem_gelfand import InputError
from fem_gelfand.fem.gmsh_session import gmsh_session
from fem_gelfand.forward.body_plan import Medium
from fem_gelfand.meshing import files
from fem_gelfand.problem.prism import Prism

CORNERS = (-1, -1), (1, -1), (1, 1), (-1, 1)
IN_CUBE = np.array([[-0.8, 0, 0.9]]), np.array([[0.8, 0, 1]]), Prism(-np.ones(3), np.ones(3))
AROUND_STL = "Surface Loop(1) = {1}; Volume(1) = {1}; Point(9) = {0, 0, 0}; Point{9} In Volume{1};"


def polygon(corners=CORNERS, tag=1):
    """A plane surface of the built-in kernel."""
    tags = range(10 * tag, 10 * tag + len(corners))
    points = [f"Point({i}) = {{{x}, {y}, 0}};" for i, (x, y) in zip(tags, corners, strict=True)]
    lines = [f"Line({i}) = {{{i}, {j}}};" for i, j in zip(tags, np.roll(tags, -1), strict=True)]
    loop = f"Curve Loop({tag}) = {{{tags[0]}:{tags[-1]}}}; Plane Surface({tag}) = {{{tag}}};"
    return "\n".join([*points, *lines, loop, ""])


def stl(*shells, without=0):
    """The convex hulls of sets of points, with their triangles in either sense."""
    triangles = np.vstack([x[ConvexHull(x).simplices] for x in shells])[without:]
    facet = "facet normal 0 0 0\nouter loop\n" + "vertex {} {} {}\n" * 3 + "endloop\nendfacet\n"
    return "solid s\n" + "".join(facet.format(*x.ravel()) for x in triangles) + "endsolid s\n"


CUBE = grid(1, 3)[0]


def marking(folder):
    return f'SystemCall "touch {folder / "marker"}";\n'


def test_a_geometry_that_the_user_names_does_run_its_commands(tmp_path):
    planned(geometry(tmp_path, marking(tmp_path) + DISC), scale=3)
    assert (tmp_path / "marker").exists()


@pytest.mark.parametrize("name", ["body.msh", "body.step", "body.brep", "body.geo", "c.Step"])
def test_the_options_beside_a_file_never_run(tmp_path, name):
    made = geometry(tmp_path) if name.endswith("geo") else exported(tmp_path, name.lower())
    written(tmp_path / f"{name}.opt", marking(tmp_path))
    assert volume(planned(made.rename(tmp_path / name), scale=3).body) == pytest.approx(np.pi, rel=0.02)
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize("name", ["body.msh", "c.Step", "body.brep", "body.stl"])
def test_a_script_under_another_name_never_runs(tmp_path, name):
    with pytest.raises(InputError):
        planned(written(tmp_path / name, marking(tmp_path) + polygon()))
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize("merge", ['Include "parts/../parts/a.geo";', 'Merge StrCat("body", ".brep");'])
def test_a_geometry_finds_the_files_that_it_names_but_not_their_options(tmp_path, merge):
    (tmp_path / "parts").mkdir()
    written(tmp_path / "parts/a.geo", "Merge '../body.brep'; // Not Merge \"absent.brep\";")
    exported(tmp_path, "body.brep")
    written(tmp_path / "body.brep.opt", marking(tmp_path))
    assert volume(planned(geometry(tmp_path, merge), scale=3).body) == pytest.approx(np.pi, rel=1e-3)
    assert not (tmp_path / "marker").exists()


def test_a_holes_tool_is_no_part_of_the_body_and_overlapping_parts_keep_their_groups(tmp_path):
    text = """Disk(2) = {0, 0, 0, 0.2}; BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2};};
        Disk(4) = {0.5, 0, 0, 0.25}; Point(99) = {5000, 0, 1};
        Physical Surface("tissue", 8) = {3}; Physical Surface("lump", 5) = {4};"""
    body = planned(geometry(tmp_path, DISC + text), scale=2).body
    assert body.names == {5: "lump", 8: "tissue"}
    areas = volume(body), volume(body, 5)
    assert areas == pytest.approx((np.pi * (1 - 0.2**2), np.pi * 0.25**2), rel=1e-4)


def test_the_built_in_kernel_leaves_out_a_holes_tool_too(tmp_path):
    text = polygon() + polygon(np.multiply(CORNERS, 0.5), 2) + "Plane Surface(3) = {1, 2};"
    body = planned(written(tmp_path / "a.geo", text + "Physical Surface(1) = {3};"), scale=2).body
    assert volume(body) == pytest.approx(3)


def test_surfaces_of_the_built_in_kernel_are_joined_if_they_touch_and_refused_if_they_overlap(tmp_path):
    left, right = (polygon(np.multiply(CORNERS, [0.5, 1]) + [x, 0], tag) for tag, x in [(1, -0.5), (2, 0.5)])
    vertices, _ = planned(written(tmp_path / "a.geo", left + right), scale=2).body.surface()
    assert abs(vertices).max(1) == pytest.approx(1)
    with pytest.raises(InputError, match="2 unconnected or overlapping parts"):
        planned(written(tmp_path / "a.geo", polygon() + polygon(np.multiply(CORNERS, 0.5), 2)), scale=2)


def test_a_geometrys_own_meshing_saving_and_exit_change_nothing(tmp_path):
    own = f"""Transfinite Curve{{10:13}} = 3; Transfinite Surface{{1}}; Recombine Surface{{1}};
        Mesh.SecondOrderIncomplete = 1; Mesh 2; Save "{tmp_path / "saved.msh"}"; Exit;
        Not gmsh's language."""
    plain, other = (planned(written(tmp_path / "a.geo", polygon() + x), scale=2).body for x in ("", own))
    assert other.digest() == plain.digest() and not (tmp_path / "saved.msh").exists()


def test_extruded_layers_are_ignored_too(tmp_path):
    text = "Point(1) = {-1, -1, 0}; Extrude {2, 0, 0} {Point{1}; Layers{2};}\n"
    text += "Extrude {0, 2, 0} {Curve{1}; Layers{2}; Recombine;}\n"
    body = planned(written(tmp_path / "a.geo", text), scale=2).body
    assert body.cell_count > 100 and volume(body) == pytest.approx(4)


def test_a_disc_is_the_same_body_in_any_units(tmp_path):
    box = Prism(5e-4 * BOX.lower, 5e-4 * BOX.upper)
    small = geometry(tmp_path, "Disk(1) = {0, 0, 0, 5e-4};", "small.geo")
    scaled = geometry(tmp_path, DISC + "Mesh.ScalingFactor = 5e-4;", "scaled.geo")
    usual = planned(geometry(tmp_path), scale=2).body
    for path in small, scaled:
        body = planned(path, 5e-4 * SOURCES, 5e-4 * POINTS, box, scale=2, medium=Medium(25e-8, 0.0, 1.0)).body
        assert volume(body) == pytest.approx(np.pi * 25e-8, rel=1e-4)
        assert body.cell_count == pytest.approx(usual.cell_count, rel=0.05)


def test_a_target_unit_holds_for_its_own_file_alone(tmp_path):
    step = exported(tmp_path, "large.step", "Disk(1) = {0, 0, 0, 1000};", size=500)
    in_metres = geometry(tmp_path, f'Geometry.OCCTargetUnit = "M"; Merge "{step.name}";', "m.geo")
    for path in in_metres, exported(tmp_path, "body.step"):
        assert volume(planned(path, scale=3).body) == pytest.approx(np.pi, rel=1e-3)


@pytest.mark.parametrize("kernel", ["Built-in", "OpenCASCADE"])
def test_an_outline_that_crosses_itself_is_refused(tmp_path, kernel, monkeypatch):
    monkeypatch.setattr(files, "SECONDS", 20)
    text = f'SetFactory("{kernel}");\n' + polygon(np.array(CORNERS)[[0, 1, 3, 2]] + [0, 0.25])
    with pytest.raises(InputError, match=r"crosses itself near \(.*, 0.25\)"):
        planned(written(tmp_path / "a.geo", text))


def test_a_gmsh_that_takes_too_long_is_ended(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "SECONDS", 0.05)
    with pytest.raises(InputError, match="had not finished after 0.05 s"):
        planned(geometry(tmp_path, "Sleep 60;"))


def test_gmsh_and_its_folder_do_not_outlive_a_killed_run(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    path = geometry(tmp_path, marking(tmp_path) + "Sleep 60;")
    code = (
        "import pathlib, sys, types; from fem_gelfand.meshing.files import read; box = types.SimpleNamespace"
    )
    command = [sys.executable, "-c", code + "; read(pathlib.Path(sys.argv[1]), box(box=box(dim=2)))", path]

    def soon(condition):
        return any(condition() or time.sleep(0.05) for _ in range(600))

    with subprocess.Popen(command, cwd=ROOT, env=os.environ | {"TMPDIR": str(scratch)}) as run:
        assert soon((tmp_path / "marker").exists) and list(scratch.iterdir())
        run.terminate()
    assert run.returncode == -signal.SIGTERM
    assert soon(lambda: not list(scratch.iterdir()))


@pytest.mark.parametrize("script", ["", f'Merge "cube.stl";\n{AROUND_STL}Physical Volume("gel", 4) = {{1}};'])
def test_a_closed_stl_surface_is_a_body(tmp_path, script):
    path = written(tmp_path / "cube.stl", stl(CUBE))
    written(tmp_path / "cube.stl.opt", marking(tmp_path))
    body = planned(written(tmp_path / "a.geo", script) if script else path, *IN_CUBE, scale=2).body
    assert volume(body) == pytest.approx(8) and body.names == ({4: "gel"} if script else {0: "0"})
    assert np.linalg.norm(centres(body) - IN_CUBE[1], axis=1).min() < 0.2
    assert not (tmp_path / "marker").exists()


def test_an_stl_surface_inside_another_is_a_cavity(tmp_path):
    body = planned(written(tmp_path / "a.stl", stl(CUBE, CUBE / 2)), *IN_CUBE, scale=3).body
    assert volume(body) == pytest.approx(7)


@pytest.mark.parametrize(
    ("text", "cause"), [(stl(CUBE, without=1), "not closed: 3 edges"), (stl(CUBE, CUBE + 3), "unconnected")]
)
def test_an_stl_surface_that_bounds_no_one_body_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        planned(written(tmp_path / "a.stl", text), *IN_CUBE, scale=3)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (4.1, 1)])
def test_a_partitioned_mesh_with_ghost_cells_is_the_whole_mesh(tmp_path, version, binary):
    with gmsh_session() as gmsh:
        gmsh.merge(str(geometry(tmp_path, DISC + 'Physical Surface("all", 3) = {1};')))
        gmsh.model.mesh.generate(2)
        count = len(gmsh.model.mesh.getElementsByType(2)[0])
        for name, value in {
            "PartitionCreateGhostCells": 1,
            "MshFileVersion": version,
            "Binary": binary,
        }.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.partition(3)
        gmsh.write(str(tmp_path / "a.msh"))
    body = planned(tmp_path / "a.msh").body
    assert (body.cell_count, body.names, body.warnings) == (count, {3: "all"}, ())


@pytest.mark.parametrize(("dim", "order", "serendipity"), [(2, 2, 1), (3, 3, 0), (3, 2, 1)])
def test_cubic_hexahedra_and_serendipity_cells_keep_their_curved_shape(tmp_path, dim, order, serendipity):
    text = DISC + "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 3;"
    text += f"Mesh.ElementOrder = {order}; Mesh.SecondOrderIncomplete = {serendipity};"
    text += "Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;}" * (dim == 3)
    body = planned(exported(tmp_path, "a.msh", text, 0.5, dim), *IN_CUBE[: 3 * (dim == 3)]).body
    assert body.mesh.topology.cell_name() == ("quadrilateral", "hexahedron")[dim - 2]
    assert volume(body) == pytest.approx(np.pi, rel=3e-4)
