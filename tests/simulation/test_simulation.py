"""What `simulate` records, and what it refuses."""

import os
import subprocess
import sys

import numpy as np
import pytest

import fem_gelfand as fg
from benchmarks import reference

EMPTY = fg.Coefficient(np.zeros((2, 2)), [1, 1], [2, 2])


def test_defaults_are_the_papers_source_sensors_and_times():
    data, paper = fg.simulate(fg.letter("A"), quiet=True), reference.measure("A2", noise=0)
    for key in ("source", "points", "neumann_points", "times"):
        assert getattr(data, key) == pytest.approx(getattr(paper, key))


def test_empty_prism_gives_the_heat_kernel_and_nothing_before_the_pulse():
    empty = fg.Coefficient(np.zeros((3, 2)), [-7, 2], [-4, 4], source=[-5, 5])
    data = fg.simulate(empty, times=[-1, 0, 0.3, 1, 7], quiet=True)
    t = data.times[2:, None]
    x, y = data.points - [-5, 5], data.neumann_points - [-5, 5]
    u, v = (np.exp(-(p**2).sum(1) / (4 * t)) / (4 * np.pi * t) for p in (x, y))
    assert not data.dirichlet[:2].any()
    assert data.dirichlet[2:] == pytest.approx(u, rel=1e-8)
    assert data.neumann[2:] == pytest.approx(-v * y[:, 0] / (2 * t), rel=1e-7)


def test_noise_is_a_seeded_uniform_factor():
    options = {"times": np.linspace(0.01, 0.1, 100), "quiet": True}
    clean = fg.simulate(EMPTY, **options)
    first, again, other = (fg.simulate(EMPTY, noise=0.05, seed=seed, **options) for seed in (1, 1, 2))
    for key in ("dirichlet", "neumann"):
        zeta = (getattr(first, key) / getattr(clean, key) - 1) / 0.05
        assert 0.99 < np.abs(zeta).max() <= 1
        assert zeta.std() == pytest.approx(3**-0.5, rel=0.03)
    assert np.array_equal(first.dirichlet, again.dirichlet)
    assert not np.array_equal(first.dirichlet, other.dirichlet)
    assert first.noise == 0.05


def test_sensors_off_the_far_face_record_no_neumann_data():
    assert fg.simulate(EMPTY, points=[[1, 1.5]], times=[0.1], quiet=True).neumann is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kind": "light"}, "kind"),
        ({"setup": "other"}, "setup"),
        ({"setup": "paper", "kind": "wave"}, "heat data only"),
        ({"noise": 1.5}, "noise"),
        ({"seed": -1}, "seed"),
        ({"source": [1.5, 1.5]}, "inside"),
        ({"source": [0, 0, 0]}, "coordinates"),
        ({"source": [1e6, 0]}, "prism lengths away"),
        ({"points": [[1.5, 1.5]]}, "off the boundary"),
        ({"times": [2, 1]}, "increase"),
        ({"times": [1e-5]}, "No heat reaches"),
        ({"kind": "wave", "pulse_width": 0}, "pulse_width"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(fg.InputError, match=cause):
        fg.simulate(EMPTY, quiet=True, **options)


def test_a_field_too_large_for_a_double_is_refused(monkeypatch):
    monkeypatch.setattr("fem_gelfand.simulation.heat.LARGEST_LOG", 0.1)
    with pytest.raises(fg.InputError, match="grows past"):
        fg.simulate(fg.Coefficient(np.full((1, 1), 20.0), [1, 1], [2, 2]), times=[1], quiet=True)


def test_a_form_left_half_compiled_by_a_killed_run_is_compiled_again(tmp_path):
    code = (
        "from fem_gelfand.fem.forms import compiled; import dolfinx, ufl; from mpi4py import MPI\n"
        "mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 2)\n"
        "print(dolfinx.fem.assemble_scalar(compiled(3 * ufl.dx(mesh))))"
    )
    (tmp_path / "dolfinx_jit_options.json").write_text('{"timeout": 1}')
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    for _ in range(2):
        run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True)
        assert run.returncode == 0, run.stderr
        assert float(run.stdout) == pytest.approx(3)
        (finished,) = tmp_path.glob("fenics/*.c.cached")
        finished.unlink()
