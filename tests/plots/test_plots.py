"""The picture of a result."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

import fem_gelfand as fg
from fem_gelfand.plots import isosurfaces
from fem_gelfand.plots.result import draw_result, result_figure
from fem_gelfand.problem.result import Outline


def example(dim):
    truth = fg.letter("L", 2.0, dim)
    a = truth.a[(slice(1, None, 3),) * dim]
    fit = {"modes": 1.23, "samples": 1.01, "determined_modes": 42.2}
    axes = tuple(truth.prism.centres(a.shape))
    return fg.Result(axes, 1.5 * a, a - 0.7, 0.1 + a / 20, (1.0, 1e-3, 0.0), {"fit": fit}), truth


def words(figure):
    return " ".join(text.get_text() for text in figure.texts)


def test_truth_and_both_stages_share_one_scale_that_clips_nothing():
    result, truth = example(2)
    images = [axes.images[0] for axes in result_figure(result, truth).axes[:3]]
    for image, values in zip(images, (truth.a, result.a_convex, result.a), strict=True):
        assert np.array_equal(image.get_array(), values.T)
        assert image.get_clim() == (-3, 3)
        assert image.get_extent() == pytest.approx([1, 2, 1, 2])


def test_the_picture_states_the_fit_and_the_warnings():
    result = replace(example(2)[0], warnings=("The source costs $5 or $6.",), converged=False)
    for part in ("1.23", "1.01", "42 modes", "costs $5 or $6", "did not converge"):
        assert part in words(result_figure(result))


@pytest.mark.parametrize("value", [0.0, np.nan, -1e300])
def test_a_bare_or_broken_result_is_drawn(value, tmp_path):
    a = np.full((4, 50), value)
    draw_result(fg.Result((np.arange(4.0), np.arange(50.0)), a, a), tmp_path / "a.png")
    assert np.ptp(imread(tmp_path / "a.png")) > 0.5


def test_isosurfaces_are_drawn_off_screen_in_their_colour(monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    letter, red = fg.letter("L", dim=3), np.array([[1.0, 0, 0]])
    scenes = [isosurfaces.Scene(letter.a, letter.lower, letter.upper, np.array([v]), red) for v in (1.0, 5.0)]
    with isosurfaces.Renderer() as renderer:
        full, empty = ((image[..., 0] > image[..., 1] + 60.0).mean() for image in renderer.render(scenes))
    assert full > 0.02
    assert empty < 0.002


def test_a_renderer_that_is_never_used_leaves_no_process():
    with isosurfaces.Renderer() as renderer:
        assert renderer._process.poll() is None
    assert renderer._process.poll() is not None


@pytest.mark.parametrize(
    ("script", "reason"),
    [("import os; os._exit(11)", "status 11"), ("import time; time.sleep(60)", "finish")],
)
def test_a_renderer_that_crashes_or_freezes_gives_way_to_projections(script, reason, tmp_path, monkeypatch):
    (tmp_path / "pyvista.py").write_text(script)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(isosurfaces, "SECONDS", 1.0 if reason == "finish" else 60.0)
    figure = result_figure(*example(3))
    assert reason in words(figure)
    assert "OpenGL" in words(figure)
    assert figure.axes[0].get_title() == "Truth\npeak along x₂"


def titled(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def test_the_picture_shows_the_survey_and_only_what_is_significant_of_the_instrument():
    instrument = {
        "gain": {"value": [0.9, None, 1.2], "spread": 0.1, "significant": True},
        "delay": {"value": 0.0125, "spread": 0.001, "significant": True},
        "dark_level": {"value": [1, 2, 3], "spread": 9, "significant": False},
    }
    places = {"sources": np.array([[0.0, 0], [3, 2]]), "points": np.array([[1.0, 1], [2, 5], [1, 2]])}
    figure = replace(example(2)[0], summary={"instrument": instrument}, **places).plot()
    assert "gain from 0.9 to 1.2; delay 0.0125." in words(figure) and "dark" not in words(figure)
    np.testing.assert_equal(titled(figure)["Fitted gain"].lines[0].get_ydata(), [0.9, np.nan, 1.2])
    sensors, sources = titled(figure)["2 sources ★, 3 sensors •"].lines
    np.testing.assert_equal([sources.get_xydata(), sensors.get_xydata()], list(places.values()))


def test_cells_outside_a_body_are_blank_and_its_outline_does_not_move_the_frame():
    result = example(2)[0]
    body = Outline(
        np.array([[-9.0, 0], [9, 0], [1.5, 1.9]]), np.array([[0, 1], [1, 2], [2, 0]]), result.a > 0
    )
    panels = titled(replace(result, a_convex=None, body=body).plot())
    axes = panels["Stage 2: refinement"]
    assert "Stage 1: convexification" not in panels and axes.get_xlim() == pytest.approx((1, 2))
    assert np.array_equal(axes.images[0].get_array().mask, ~body.inside.T)
    assert len(axes.collections[0].get_segments()) == 3


def test_a_comparison_states_each_error_on_one_scale(tmp_path):
    truth = fg.Coefficient(np.full((7, 9), 2.0), [1, 1], [2, 2])
    axes, flat = tuple(truth.prism.centres((4, 4))), np.ones((4, 4))
    results = {"Heat": fg.Result(axes, 1.5 * flat, 0.2 * flat), "Body": fg.Result(axes, 3 * flat)}
    figure = fg.compare(truth, results, tmp_path / "both.png")
    panels = {title: axes for title, axes in titled(figure).items() if "error" in title}
    assert list(panels) == ["Final: error 0.25", "Final: error 0.50", "Stage 1: error 0.90"]
    assert {axes.images[0].get_clim() for axes in panels.values()} == {(-3, 3)}
    assert "Truth Heat Body" in words(figure) and np.ptp(imread(tmp_path / "both.png")) > 0.5
    with pytest.raises(fg.InputError, match=r"results\['Cube'\]` is not a 2-D Result"):
        fg.compare(truth, {"Cube": example(3)[0]})


@pytest.mark.parametrize(("name", "start"), [("c.pdf", b"%PDF"), ("c.SVG", b"<?xml"), ("c", b"\x89PNG")])
def test_a_comparison_is_in_the_format_of_its_extension(tmp_path, name, start):
    result, truth = example(2)
    fg.compare(truth, {"Heat": replace(result, a_convex=None)}, tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_sensors_that_gave_no_curve_are_crossed_out():
    places = {"sources": np.array([[0.0, 0]]), "points": np.array([[1.0, 1], [2, 5], [1, 2]])}
    figure = replace(example(2)[0], summary={"unused": {"sources": [], "sensors": [2]}}, **places).plot()
    sensors, _, crosses = titled(figure)["1 source ★, 2 sensors •, 1 unused ×"].lines
    assert (sensors.get_xydata().tolist(), crosses.get_xydata().tolist()) == ([[1, 1], [1, 2]], [[2, 5]])


def test_an_outlying_cell_of_stage_1_is_named_and_does_not_set_the_scale():
    result = example(2)[0]
    result.a_convex[0, 3] = -400
    axes = titled(result.plot())["Stage 1: convexification\noff the scale: up to -400"]
    assert axes.images[0].get_clim() == (-3, 3) and axes.images[0].get_array().min() == -400


def test_the_truth_is_outlined_on_both_stages():
    a = np.zeros((10, 10))
    a[2:5, 6:] = -3
    truth, *stages = example(2)[0].plot(fg.Coefficient(a, [1, 1], [2, 2])).axes[:3]
    assert not truth.collections
    for axes in stages:
        box = axes.collections[0].get_paths()[0].get_extents()
        assert box.extents == pytest.approx([1.2, 1.6, 1.5, 2]) and axes.get_xlim() == pytest.approx((1, 2))


@pytest.mark.parametrize(("gains", "refined"), [(0, True), (1, True), (4, True), (0, False), (2, False)])
def test_every_row_of_the_picture_is_full(gains, refined):
    fitted = {f"gain {i}": {"value": [1, 2], "significant": True} for i in range(gains)}
    result = replace(example(2)[0], summary={"instrument": fitted})
    figure = (result if refined else replace(result, resolution=None)).plot()
    ends = {}
    for box in (axes.get_position() for axes in figure.axes):
        ends[round(box.y1, 3)] = max(box.x1, ends.get(round(box.y1, 3), 0))
    assert (1 - min(ends.values())) * figure.get_figwidth() < 1
