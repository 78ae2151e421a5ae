"""From a record of a body to a picture, on one rank and on two, and the demos of bodies."""

from dataclasses import replace

import numpy as np
import pytest
from bodies import BOX, LEAKAGE, POINTS, SOURCES, geometry, in_disc
from dolfinx import mesh
from mpi4py import MPI
from ranks import on_ranks

import fem_gelfand as fg
from demos import body_disc, body_solus
from fem_gelfand.parts.body import body_parts
from fem_gelfand.runtime.progress import Progress

TIMES = np.linspace(0.02, 1, 50)


def empty_disc():
    u = in_disc(SOURCES, POINTS, TIMES).clip(0)
    counts = np.random.default_rng(0).poisson(1e4 * u / u.max())
    stated = {"noise_model": "counts", "leakage": LEAKAGE}
    return fg.Measurements("heat", BOX.lower, BOX.upper, SOURCES, POINTS, TIMES, counts, **stated)


def parts(data, body, comm=MPI.COMM_SELF):
    return body_parts(data, body, (12, 12), False, 0.0, comm, Progress(comm, quiet=True))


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
    model.destroy()
    medium = (observations.nuisances[-1].direction ** 2).sum((1, 2))
    return {
        "u": clean.dirichlet,
        "z": (z**2).sum(1),
        "gradient": gradient,
        "medium": medium,
        "digest": int(found.identity["body"][:8], 16),
    }


def test_two_ranks_agree_with_one_and_both_refuse_a_bad_body(tmp_path):
    script = f"""
import fem_gelfand.fem, test_body_inversion as t
comm = t.MPI.COMM_WORLD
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
