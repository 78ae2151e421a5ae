"""Fibres whose stated places lie off the surface."""

import numpy as np
import pytest
from bodies import POINTS, SOURCES, centres, geometry, grid, planned, ring

import fem_gelfand as fg
from fem_gelfand.cli import main
from fem_gelfand.problem.prism import Prism

SQUARE = grid()
ON_SQUARE = np.array([[1, 0.3], [-0.2, -1], [-1, 0.6]])


def places(body):
    return body.origin + body.length * np.r_[body.sources, body.points]


@pytest.mark.parametrize("offset", [0.12, -0.08])
def test_projected_fibres_land_on_a_curved_surface_where_the_mesh_is_fine(tmp_path, offset):
    stated = ring(3, 0.9 + offset), ring(3, 1 + offset, 0.5)
    body = planned(fg.Projected(geometry(tmp_path), source_depth=0.1), *stated).body
    assert places(body) == pytest.approx(np.r_[SOURCES, POINTS], abs=5e-4)
    assert body.projected * body.length == pytest.approx(abs(offset), abs=1e-4) and not body.warnings
    assert np.linalg.norm(centres(body)[:, None] - POINTS, axis=-1).min(0).max() < 0.04


def test_fibres_are_projected_onto_the_faces_and_edges_of_a_cube():
    stated = np.array([[0.3, 0.2, 1.1]]), np.array([[-0.9, 0.1, 0.4], [1.1, 1.1, 0.3]])
    body = planned(fg.Projected(grid(2, 3), 0.25), *stated, Prism(-np.ones(3), np.ones(3))).body
    assert places(body) == pytest.approx(np.array([[0.3, 0.2, 0.75], [-1, 0.1, 0.4], [1, 1, 0.3]]))


def test_fibres_off_the_surface_draw_the_offer_but_deep_ones_do_not():
    with pytest.raises(fg.InputError, match="0.15 outside the body.*--project-fibres"):
        planned(SQUARE, points=1.15 * ON_SQUARE)
    (warning,) = planned(SQUARE, points=0.85 * ON_SQUARE).body.warnings
    assert "about 0.15 under its surface" in warning and "--project-fibres" in warning
    assert not any(planned(SQUARE, points=x * ON_SQUARE).body.warnings for x in (1, 0.6))


def test_projection_does_not_hide_a_wrong_body_or_depth():
    with pytest.raises(fg.InputError, match="lies 0.4 from the surface"):
        planned(fg.Projected(SQUARE, 0), ON_SQUARE[:1], 0.6 * ON_SQUARE)
    with pytest.raises(fg.InputError, match="Source 1.* smaller source depth"):
        planned(fg.Projected(SQUARE, 2.5), ON_SQUARE[:1], ON_SQUARE[1:])
    with pytest.raises(fg.InputError, match="`source_depth` is -1"):
        fg.Projected(SQUARE, -1)


def test_a_checkpoint_can_tell_how_the_fibres_were_projected():
    bodies = SQUARE, fg.Projected(SQUARE, 0), fg.Projected(SQUARE, 0.1)
    assert len({planned(x, 0.95 * ON_SQUARE[:1], ON_SQUARE[1:]).body.digest() for x in bodies}) == 3


def test_the_command_projects_fibres_as_their_right_places_would_record(tmp_path, capsys):
    body, points = geometry(tmp_path), tmp_path / "points.txt"
    command = f"simulate --phantom I --lower -0.5 -0.5 --upper 0.5 0.5 --leakage 3 --points {points} -q"
    command += f" --samples 5 --final-time 1 -o {tmp_path / 'a.npz'}"

    def record(radius, flags):
        np.savetxt(points, radius * POINTS)
        return main(f"{command} {flags}".split()) or fg.load(tmp_path / "a.npz").dirichlet

    right = record(1, f"--body {body} --source 0.9 0")
    assert record(1.1, f"--body {body} --source 1.1 0 --project-fibres 0.1") == pytest.approx(right, rel=2e-3)
    assert record(1, "--project-fibres 0") == 2 and "needs a body" in capsys.readouterr().err
