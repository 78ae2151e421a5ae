"""Wave records by frequency, from the series of a cylinder or a sphere, through the inversion."""

from dataclasses import replace
from functools import cache
from runpy import run_path

import numpy as np
import pytest
from ranks import ROOT, on_ranks

import fem_gelfand as fg
from benchmarks.series import ball_cells, ball_spectra
from fem_gelfand.cli import main
from fem_gelfand.inference.gauss_newton import GaussNewton
from fem_gelfand.traces.wave.spectra import read_spectra

CENTRE, RADIUS, SPEED = np.array([0.1, -0.05, 0.05]), 0.25, 0.7
FEW = {"refinement": fg.Refinement(cells=16), "quiet": True}


@cache
def record(frequencies=(0.6, 1.2, 2.0), speed=SPEED, dim=2, distance=30, sources=6):
    """With unknown gains, 1% noise and missing pairs, in a medium of speed 1."""
    rng = np.random.default_rng(0)
    places = rng.standard_normal((sources + 40 * (dim - 1), dim))
    places *= distance / np.linalg.norm(places, axis=1, keepdims=True)
    data = ball_spectra(places[:sources], places[sources:], frequencies, CENTRE[:dim], RADIUS, speed)
    gains = np.exp(rng.standard_normal((sources, len(frequencies), 2)).view(complex))
    gains = np.where(rng.random((sources, 1, len(data.points))) < 0.8, gains, np.nan)
    noise = 1 + 0.01 * rng.standard_normal((2, *data.dirichlet.shape, 2)).view(complex)[..., 0]
    return replace(
        data, dirichlet=gains * data.dirichlet * noise[0], reference=gains * data.reference * noise[1]
    )


def error(result, speed=SPEED):
    true = (speed**-2 - 1) * ball_cells(result.prism, result.a.shape, CENTRE[: result.a.ndim], RADIUS)
    return np.linalg.norm(result.speed**-2 - 1 - true) / np.linalg.norm(true)


@cache
def solved():
    return fg.invert(record(), images=("speed",), **FEW)


def test_a_cylinder_is_found_with_each_gain():
    result, data = solved(), record()
    assert result.converged and not result.warnings and error(result) < 0.2 and not result.a.any()
    assert "by frequency" in result.summary["convexification"]["skipped"]
    exact = ball_spectra(data.source, data.points, data.frequencies, CENTRE[:2], RADIUS, SPEED).reference
    logs, phases = (np.array(result.summary["instrument"][key]["value"]) for key in ("log_gains", "phases"))
    found = np.exp(logs + 1j * phases)
    np.testing.assert_allclose(found, np.nanmean(data.reference / exact, 2).T.ravel(), 0.03)


def test_point_sources_need_no_reference_and_any_units_serve():
    data = record()
    lengths = {key: 50 * getattr(data, key) for key in ("lower", "upper", "source", "points")}
    data = replace(data, **lengths, speed=1500, frequencies=30 * data.frequencies, reference=None, noise=0.01)
    result = fg.invert(data, images="speed", **FEW)
    small = replace(result, speed=result.speed / 1500, axes=tuple(x / 50 for x in result.axes))
    assert result.converged and not result.warnings and error(small) < 0.2


def test_a_sphere_is_found():
    data = replace(record((0.8, 1.6), 0.8, 3, 3), noise=0.01)  # So few sensors cannot show their noise.
    result = fg.invert(data, images=("speed",), refinement=fg.Refinement(cells=8), quiet=True)
    assert not result.warnings and error(result, 0.8) < 0.4


def test_a_and_the_speed_are_told_apart():
    data, prism = record(), record().prism
    a, m = (size * ball_cells(prism, (32, 32), [x, 0], 0.18) for size, x in ((-30, -0.25), (0.4, 0.25)))
    true = fg.Coefficient(a, prism.lower, prism.upper, data.source, data.points, speed=(1 + m) ** -0.5)
    data = fg.simulate(true, kind="wave", frequencies=data.frequencies, noise=0.003, quiet=True)
    result = fg.invert(data, images=("a", "speed"), **FEW)
    for found, image in ((result.a, a), (result.speed**-2 - 1, m)):
        means = image.reshape(16, 2, 16, 2).mean((1, 3))
        assert np.linalg.norm(found - means) < 0.3 * np.linalg.norm(means)


def test_the_other_sign_of_the_phase_is_read_with_a_warning():
    data = record()
    found = read_spectra(replace(data, dirichlet=data.dirichlet.conj(), reference=data.reference.conj()))
    np.testing.assert_equal(found.values, read_spectra(data).values)
    assert "phase convention" in found.warnings[0]


@pytest.mark.parametrize("key", ["dirichlet", "reference"])
def test_a_spike_is_left_out_unless_the_screening_is_off(key):
    data = record()
    values = getattr(data, key).copy()
    values[2, 1, np.isfinite(values[2, 1]).argmax()] *= 30
    found, kept = (read_spectra(replace(data, **{key: values}), screen=x) for x in (True, False))
    assert "spikes" in found.warnings[0] and not kept.warnings
    assert np.isnan(found.values).sum() == np.isnan(kept.values).sum() + 1


def test_inspect_names_the_wrong_unit(tmp_path, capsys):
    replace(record(), frequencies=1e3 * record().frequencies).save(tmp_path / "data.csv")
    assert main(["inspect", str(tmp_path / "data.csv"), "--no-picture"]) == 0
    assert "1000 times too high" in capsys.readouterr().out


def test_the_fresnel_demo_reads_the_authors_layout_with_or_without_a_header(tmp_path):
    demo = run_path(str(ROOT / "demos" / "fresnel.py"))
    rows = [f"{s} {p} {f} {s} {p}e-001 {f} -1" for s in (1, 2, 3, 4) for p in (19, 61) for f in (2.0, 3.0)]
    (plain := tmp_path / "dielTM.txt").write_text("\n".join(rows))
    (headed := tmp_path / "headTM.txt").write_text("\r\n".join(["# A target", "in 2 lines", "", *rows, ""]))
    for data in map(demo["record"], (plain, headed)):
        assert np.isfinite(data.dirichlet).sum() == len(rows) and data.frequencies.tolist() == [2, 3]
        assert (data.dirichlet[3, 1, 18], data.reference[3, 1, 18]) == (4 + 1.9j, 3 - 1j)
        np.testing.assert_allclose([data.source[3], data.points[18]], [[0, -720], [0, 760]], atol=1e-9)
    demo["draw"]({"twodielTM": replace(solved(), speed=300 * solved().speed)}, tmp_path / "picture.png")
    assert (tmp_path / "picture.png").stat().st_size
    plain.write_text("\n".join(rows)[:-5])
    with pytest.raises(fg.InputError, match="Line 16 does not hold seven numbers"):
        demo["record"](plain)


@pytest.mark.parametrize(
    ("factor", "words"),
    [(1e9, "1e.09 times too high"), (1e-3, "1000 times too low"), (2 * np.pi, "6.283 times too high")],
)
@pytest.mark.parametrize("keys", [{}, {"reference": None}])
def test_frequencies_in_another_unit_are_refused_with_the_factor(factor, words, keys):
    with pytest.raises(fg.InputError, match=words):
        fg.invert(replace(record(), frequencies=factor * record().frequencies, **keys))


def test_a_false_minimum_asks_for_lower_frequencies():
    result = fg.invert(record((2.0, 2.2), 0.45, distance=3), images=("speed",), **FEW)
    assert error(result, 0.45) > 0.8 and "false minimum: add frequencies below 2." in result.warnings[-1]


def test_a_search_for_the_start_escapes_a_false_minimum():
    data, options = record((3, 3.5), 1.8, distance=3), {"images": ("speed",), "quiet": True}
    searched, trapped = (
        fg.invert(data, refinement=fg.Refinement(cells=24, from_zero=x), **options) for x in (False, True)
    )
    assert error(searched, 1.8) < 0.2 < 0.8 < error(trapped, 1.8)
    assert not searched.warnings and "false minimum" in trapped.warnings[-1]


def test_a_record_that_equals_its_reference_shows_nothing():
    data = record((3, 3.5), 1.8, distance=3)
    result = fg.invert(replace(data, dirichlet=data.reference), images=("speed",), **FEW)
    assert (result.speed == 1).all() and not result.warnings


@pytest.mark.parametrize(("frequencies", "speed"), [((0.6, 1.2, 2.0), SPEED), ((1.6, 2.0), 0.9)])
def test_a_contrast_of_speed_that_is_fitted_as_a_suggests_the_speed(frequencies, speed):
    result = fg.invert(
        record(frequencies, speed), refinement=fg.Refinement(cells=16, max_steps=10), quiet=True
    )
    assert "--images speed" in result.warnings[-1]


def test_the_misfit_has_the_chosen_band_and_an_exact_derivative():
    result, rng = solved(), np.random.default_rng(0)
    with fg.Misfit(record(), images=("speed",), cells=16, like=result) as whole:
        assert (
            0.5
            < np.mean((residual := whole.residual(result.speed)) ** 2)
            * result.summary["fit"]["noise_level"] ** 2
            < 1.5
        )
    with fg.Misfit(record(), images=("speed",), cells=16, band=(1, 1.5)) as misfit:
        first, direction = misfit.residual(result.speed), rng.random(misfit.shape)
        slope = misfit.jacobian(result.speed) @ direction.ravel()
        rests = [misfit.residual(result.speed + h * direction) - first - h * slope for h in (2e-3, 1e-3)]
    assert len(first) < len(residual) / 2
    assert np.linalg.norm(rests[0]) / np.linalg.norm(rests[1]) == pytest.approx(4, rel=0.02)


def test_a_stopped_run_resumes_on_two_ranks_and_draws_the_speed(tmp_path, monkeypatch):
    record().save(tmp_path / "data.mat")
    flags = f"invert {tmp_path}/data.mat -o {tmp_path}/out --images speed --cells 16".split()
    step, steps = GaussNewton.step, []

    def failing(*arguments):
        steps.append(None)
        if len(steps) == 5:
            raise fg.ConvergenceError("Stopped.")
        return step(*arguments)

    monkeypatch.setattr(GaussNewton, "step", failing)
    assert main([*flags, "-q"]) == 1
    run = on_ranks(2, "-m", "fem_gelfand", *flags, "--resume")
    assert run.returncode == 0 and "step 5" in run.stderr and "step 4" not in run.stderr, run.stderr
    assert "speed runs from" in run.stdout and (tmp_path / "out" / "result.png").exists()
    monkeypatch.undo()
    assert abs(fg.load_result(tmp_path / "out").speed - solved().speed).max() < 0.03
