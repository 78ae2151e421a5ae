"""From a record of a body to a picture, on one rank and on two, and the demos of bodies."""

from dataclasses import replace

import numpy as np
import pytest
from bodies import (
    BOX,
    LAYERS,
    LEAKAGE,
    POINTS,
    SOURCES,
    exported,
    geometry,
    in_disc,
    ring,
    spectrum_in_layers,
)
from dolfinx import mesh
from mpi4py import MPI
from ranks import on_ranks

import fem_gelfand as fg
from demos import body_disc, body_solus
from fem_gelfand.parts.body import _layout, body_parts
from fem_gelfand.parts.body_medium import fit_medium
from fem_gelfand.parts.parts import Request
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.traces.crossed import uncrossed

TIMES = np.linspace(0.02, 1, 50)


def empty_disc():
    u = in_disc(SOURCES, POINTS, TIMES).clip(0)
    counts = np.random.default_rng(0).poisson(1e4 * u / u.max())
    stated = {"noise_model": "counts", "leakage": LEAKAGE}
    return fg.Measurements("heat", BOX.lower, BOX.upper, SOURCES, POINTS, TIMES, counts, **stated)


def parts(data, body, comm=MPI.COMM_SELF):
    return body_parts(data, body, Request(per_length=12), comm, Progress(comm, quiet=True))


def test_the_disc_demo_tells_the_absorber_from_the_scatterer(tmp_path, capsys):
    body_disc.main(tmp_path, fibres=4)
    found = [float(line.split(": ")[1].split()[0]) for line in capsys.readouterr().out.splitlines()[:4]]
    assert found == pytest.approx([0.025, 1.0, 0.01, 1.8], rel=0.2)
    result = fg.load_result(tmp_path)
    (region,) = result.summary["regions"].values()
    assert (region["absorption"], region["reduced_scattering"]) == pytest.approx((0.01, 1), rel=0.03)
    assert result.absorption == pytest.approx(-(result.background + result.a) / body_disc.TISSUE.speed)
    assert result.warnings == () and result.a_convex is None
    assert not result.a[np.hypot(*np.meshgrid(*result.axes)) > body_disc.RADIUS].any()
    assert (tmp_path / "result.png").exists() and (tmp_path / "body.vtk").exists()


def test_a_reference_of_another_medium_and_a_rough_one_for_layers_are_fitted(tmp_path):
    """From modulated light, by Bessel's series. The fibres' gains are the same in both runs."""
    sources, points, s = ring(5, 0.9), ring(5, 1.0, 0.5), 2j * np.pi * np.array([0.5, 2.0])
    media, rng = [((2.0, 1.0), (-1.0, -3.0)), ((1.5, 1.2), (-2.0, -2.0))], np.random.default_rng(0)
    gains = np.exp(rng.normal(0, 0.5, (5, 1, 1)) + 1j * rng.normal(0, 1, 5))
    run, reference = (
        gains
        * np.stack([spectrum_in_layers(sources, points, x, *medium) for x in s], 1)
        * rng.normal(1, 1e-3, (5, 2, 5))
        for medium in media
    )
    stated = {
        "diffusivity": 1.2,
        "background": -1.5,
        "leakage": LEAKAGE,
        "noise": 1e-3,
        "noise_model": "gaussian",
    }
    data = fg.Measurements(
        "heat",
        BOX.lower,
        BOX.upper,
        sources,
        points,
        None,
        run,
        frequencies=[0.5, 2],
        reference=reference,
        **stated,
    )
    result = fg.invert(
        data,
        body=exported(tmp_path, "layers.msh", LAYERS, 0.12),
        refinement=fg.Refinement(cells=8),
        quiet=True,
    )
    for prefix, medium in zip(("", "reference_"), media, strict=True):
        for key, true in zip(("diffusivity", "background"), medium, strict=True):
            found = [result.summary["regions"][name][prefix + key] for name in ("core", "shell")]
            assert found == pytest.approx(true, rel=0.05)
    low, high = result.summary["regions"]["core"]["diffusivity_interval"]
    assert 1 < low < 2 < high < 3
    assert result.diffusivity[4, [0, 4]] == pytest.approx([1, 2], rel=0.05) and not result.a.any()


def test_slips_of_units_are_named_and_mended(tmp_path):
    sources, points = ring(4, 0.9), ring(6, 1.0, 0.25)
    u = in_disc(sources, points, TIMES).clip(0) * np.exp(-10 * TIMES[:, None])
    counts = np.random.default_rng(0).poisson(1e5 * u / u.max(1, keepdims=True))
    stated = {"noise_model": "counts", "leakage": LEAKAGE, "background": -10.0}
    data = fg.Measurements("heat", BOX.lower, BOX.upper, sources, points, TIMES, counts, **stated)
    body = exported(tmp_path, "disc.msh", size=0.15)

    def fitted(**changes):
        found = fit_medium(
            replace(data, **changes), body, _layout, MPI.COMM_SELF, Progress(MPI.COMM_SELF, True)
        )
        return found.plan.usual, " ".join(found.warnings)

    medium, warning = fitted(background=-100.0)
    assert (
        medium == pytest.approx((1, -10), rel=0.02) and "`background` is about 10 times too large" in warning
    )
    medium, warning = fitted(times=1000 * TIMES)
    assert (
        medium == pytest.approx((1e-3, -0.01), rel=0.02)
        and "`times` are about 1000 times too large" in warning
    )


def test_crossed_cables_are_named_and_put_back():
    sources, points = ring(8, 0.9), ring(12, 1.0, 0.25)
    u = np.exp(-((sources[:, None, None] - points) ** 2).sum(-1) / (4 * TIMES[:, None]) - 10 * TIMES[:, None])
    data = fg.Measurements("heat", BOX.lower, BOX.upper, sources, points, TIMES, u, leakage=LEAKAGE)
    mended, (warning,) = uncrossed(replace(data, dirichlet=u[..., [0, 3, 2, 1, *range(4, 12)]]))
    assert np.array_equal(mended.dirichlet, u) and "sensors 2 and 4 are swapped" in warning
    assert uncrossed(data) == (data, [])


def test_steady_light_images_a_alone_and_a_dark_region_keeps_its_medium(tmp_path):
    sources, points = ring(4, 0.9), ring(4, 1.0, 0.5)
    values = spectrum_in_layers(sources, points, 0, background=(-1, -1)).real[:, None]
    stated = {"background": -1.0, "leakage": LEAKAGE, "noise": 0.01, "noise_model": "gaussian"}
    data = fg.Measurements(
        "heat", BOX.lower, BOX.upper, sources, points, None, values, frequencies=[0], **stated
    )
    handle = """Disk(1) = {0, 0, 0, 1}; Rectangle(2) = {0.98, 0, 0, 1.5, 0.03};
    BooleanUnion(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
    Rectangle(4) = {2.48, 0, 0, 0.2, 0.03}; Coherence;
    Physical Surface(1) = {3}; Physical Surface(2) = {4};"""
    body = exported(tmp_path, "two.msh", handle, 0.15)
    with pytest.raises(fg.InputError, match="Steady light cannot tell"):
        fg.invert(data, body=body, images=["diffusivity"])
    result = fg.invert(replace(data, background=-1.2), body=body, refinement=fg.Refinement(cells=8))
    assert result.summary["images"] == ["a"] and result.summary["regions"]["2"]["background"] == -1.2
    for words in "reaches region 2", "Without a `reference`", "cannot determine the diffusivity":
        assert words in " ".join(result.warnings)


def test_a_coarse_mesh_is_named(tmp_path):
    data = empty_disc()
    fine = parts(data, geometry(tmp_path))
    assert fine.warnings == ()

    corners = np.r_[POINTS, SOURCES / 0.9, [[0, 0]]]
    fan = np.array([[6, 3, 0], [6, 0, 4], [6, 4, 1], [6, 1, 5], [6, 5, 2], [6, 2, 3]])
    hexagon = mesh.create_mesh(
        MPI.COMM_SELF,
        fan,
        mesh.create_unit_square(MPI.COMM_SELF, 1, 1).ufl_domain().ufl_coordinate_element(),
        corners,
    )
    assert "too coarse" in parts(data, hexagon).warnings[0]


def test_a_body_and_its_record_must_suit_each_other(tmp_path):
    with pytest.raises(fg.InputError, match="--body"):
        fg.invert(empty_disc())
    unbounded = replace(empty_disc(), leakage=None, source=3 * SOURCES, points=3 * POINTS)
    with pytest.raises(fg.InputError, match="needs `leakage`"):
        fg.invert(unbounded, body=geometry(tmp_path))
    with pytest.raises(fg.InputError, match="wave"):
        fg.invert(
            replace(unbounded, kind="wave", noise_model="uniform", pulse_width=0.1), body=geometry(tmp_path)
        )


def outputs(comm):
    """Of the model on a DOLFINx mesh that the ranks share."""
    square = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [8, 8])
    clean = fg.simulate(
        fg.Coefficient(np.eye(2), BOX.lower, BOX.upper, SOURCES, POINTS, leakage=LEAKAGE),
        times=TIMES,
        body=square,
        noise=0.01,
        comm=comm,
        quiet=True,
    )
    found = parts(replace(clean, noise_floor=1e-4), square, comm)
    model, observations = found.bands[0]()
    z = observations.predicted(model.solve(np.stack([np.eye(12), 0.1 * np.eye(12)[::-1]])))
    gradient = model.adjoint(observations.transposed(z)[None])
    model.relinearise()
    own = model.own(np.arange(len(z)), comm)
    assert len(own) < 0.6 * len(z) or comm.size == 1
    rows = comm.allreduce(model.rows(own, observations.transposed(z)[own, None]).sum((0, 1), float))
    model.destroy()
    medium = (observations.nuisances[-1].direction ** 2).sum((1, 2))
    return {
        "u": clean.dirichlet,
        "z": (z**2).sum(1),
        "gradient": gradient,
        "rows": rows,
        "medium": medium,
        "digest": int(found.identity["body"][:8], 16),
    }


def test_two_ranks_agree_with_one_and_both_refuse_a_bad_body(tmp_path):
    script = f"""
import fem_gelfand.fem, test_body_inversion as t
import fem_gelfand.fem.cholesky as cholesky
comm, cholesky.SHARED_FROM = t.MPI.COMM_WORLD, 1000  # The ranks share the factors from degree 4 on.
with t.pytest.raises(t.fg.InputError, match="does not exist"):
    t.fg.invert(t.empty_disc(), body="absent.geo")
t.np.savez({str(tmp_path)!r} + f"/{{comm.rank}}", **t.outputs(comm))
"""
    run = on_ranks(2, "-c", script)
    assert run.returncode == 0, run.stderr
    alone = outputs(MPI.COMM_SELF)
    for rank in range(2):
        shared = np.load(tmp_path / f"{rank}.npz")
        assert shared["digest"] == alone["digest"]
        for key, values in alone.items():
            assert shared[key] == pytest.approx(values, abs=1e-4 * np.abs(values).max()), key


def test_the_phantom_reader_sorts_curves_by_source_sensor_and_wavelength(tmp_path):
    folder = tmp_path / "data" / "202002"
    (folder / "Data").mkdir(parents=True)
    for name, count, offset in ("SOLm1251", 56, 0), ("SOLm1246", 56, 1000), ("SOLs0211", 1, 2000):
        curves = (offset + i + np.arange(4096) % 2 for i in range(8 * count))
        records = b"".join(b"\xff" * 204 + x.astype("<u2").tobytes() for x in curves)
        (folder / "Data" / f"{name}.DAT").write_bytes(b"\xff" * 764 + records)
    with pytest.raises(fg.InputError, match="createExp.m"):
        body_solus.record(tmp_path, 1251)
    listing = "T.opt.homo.abs = [1 2 0.3 4];\n T.opt.homo.sca = [5 6 20 8];\n N_homo = [246];"
    (folder / "createExp.m").write_text(listing)

    data = body_solus.record(tmp_path, 1251, wavelength=830)
    assert data.dirichlet[0, 0, 1:] == pytest.approx(8 * np.array([21, 15, 9, 41, 47, 53, 3]) + 2)
    assert data.reference[4, :3, 0] == pytest.approx(1000 + 8 * 28 + np.array([2, 3, 2]))
    assert np.isnan(data.dirichlet[5, :, 5]).all() and data.response[0] == 2002
    assert fg.Optics.of(data, 1.41).absorption == pytest.approx(0.03)
    assert data.sources[0] == pytest.approx([19.5, 10, 0.5])
    with pytest.raises(fg.InputError, match="SOLm1250.DAT"):
        body_solus.record(tmp_path, 1250)
