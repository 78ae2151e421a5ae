"""Stage 1 as a researcher meets it: `Functional`, the weight, the mesh, and sensors anywhere."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ranks import ROOT, on_ranks

import fem_gelfand as fg
from benchmarks import reference
from benchmarks.convexification import LAYOUTS


@cache
def record():
    return reference.measure("A2", samples=100)


def square(lower, upper, cells, dim=2):
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    return create(MPI.COMM_WORLD, [[lower] * dim, [upper] * dim], [cells] * dim)


def functional(domain="box", **settings):
    own = {"prism": (1.0, 2.0, 6), "larger": (-1.0, 4.0, 15)}.get(domain)
    data = LAYOUTS["A2, the two faces near the source"](0, 100) if domain == "ball" else record()
    return fg.Functional(data, fg.Convexification(**{"nodes": 7} | settings), mesh=own and square(*own))


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@pytest.mark.parametrize("domain", ["box", "prism", "ball"])
def test_the_derivatives_and_the_form_agree_with_the_value(domain):
    with functional(domain) as J:
        off, step = 0.01 * np.random.default_rng(0).normal(size=(2, *J.shape))
        z = J.start() + off
        value, slope = J.value(z), np.vdot(J.gradient(z), step)
        assert fem.assemble_scalar(fem.form(J.form)) == pytest.approx(J.terms(z)["residual"])
        left = [abs(J.value(z + h * step) - value - h * slope) for h in (1e-1, 1e-2)]
        assert np.log10(left[0] / left[1]) == pytest.approx(2, abs=0.02)

        # Where the residual is small, the Gauss-Newton Hessian is nearly the whole.
        z = J.minimise(z, quiet=True)
        difference = (J.gradient(z + 1e-2 * step) - J.gradient(z - 1e-2 * step)) / 2e-2
        assert distance(J.hessian(z) @ step.ravel(), difference.ravel()) < 1e-3


def test_the_minimiser_is_what_invert_reports():
    result = fg.invert(record(), refine=False, convexification=fg.Convexification(nodes=7), quiet=True)
    summary = result.summary["convexification"]
    with functional() as J:
        z = J.minimise(J.start().ravel(), quiet=True)
        assert z.ndim == 1 and distance(J.coefficient(z), result.a) < 1e-6
        assert J.terms(z) == pytest.approx(summary["terms"]) and J.value(z) == pytest.approx(summary["value"])
        (function,) = J.functions(z)
    x = function.function_space.mesh.geometry.x[:, :2]
    assert (x.min(), x.max()) == pytest.approx((1, 2)) and np.isin(z, function.x.array).all()


def test_a_weight_is_in_the_coordinates_of_the_data_and_its_scale_does_not_matter():
    def residual(**settings):
        with functional(**settings) as J:
            return J.terms(J.start())["residual"]

    papers = residual(carleman_exponent=2)
    assert residual(carleman_weight=lambda x: 1e-9 * ufl.exp(4 * x[0] ** 2)) == pytest.approx(papers)
    assert residual() != pytest.approx(papers, rel=0.1)


@pytest.mark.parametrize(
    ("layout", "most"), [("A2, the face of largest x1", 0.73), ("A2, the two faces near the source", 0.72)]
)
def test_one_sided_data_give_an_image(layout, most):
    result = fg.invert(LAYOUTS[layout](0), refine=False, quiet=True)
    assert result.converged and result.summary["convexification"]["mesh"] == "ball"
    assert result.error(reference.truth("A2")) < most


def solved(name):
    """a from a far start, and J there."""
    if name == "space":
        data = reference.measure("K3d", samples=40)
        far = data.points[:, 0] == 2
        data = replace(data, points=data.points[far][::7], dirichlet=data.dirichlet[:, far][:, ::7])
        J = fg.Functional(replace(data, neumann=None, neumann_points=None), fg.Convexification(nodes=7))
    else:
        J = functional(name)
    with J:
        z = J.start() + 0.01 * np.random.default_rng(0).normal(size=J.shape)
        value, a = J.value(z), J.coefficient(J.minimise(z, quiet=True))
    return np.r_[value, a.ravel()]


def test_two_ranks_give_what_one_does_on_simplices(tmp_path):
    names = ("prism", "larger", "space")
    code = f"""
import mpi4py.MPI, numpy as np, pytest, convexification.test_functional as t
np.savez('{tmp_path}/' + str(t.MPI.COMM_WORLD.rank), *map(t.solved, {names}))
with pytest.raises(t.fg.InputError, match="positive"):
    t.functional(carleman_weight=lambda x: x[0] + x[1] - 2.1)
"""
    run = on_ranks(2, "-m", "mpi4py", "-c", code)
    assert run.returncode == 0, run.stderr
    for i, alone in enumerate(map(solved, names)):
        for shared in (np.load(tmp_path / f"{rank}.npz")[f"arr_{i}"] for rank in (0, 1)):
            assert shared[0] == pytest.approx(alone[0], rel=1e-4) and distance(shared[1:], alone[1:]) < 1e-3


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: functional(carleman_weight=2.0), "Give a function"),
        (lambda: functional(carleman_weight=lambda x: x[0] + x[1] - 2.1), "positive"),
        (lambda: functional(carleman_weight=lambda x: x), "scalar"),
        (lambda: functional(carleman_weight=lambda x: np.exp(x[0])), "ufl.exp"),
        (lambda: fg.Functional(record(), mesh=square(1.2, 3.0, 4)), "misses the prism"),
        (lambda: fg.Functional(reference.measure("A10_circle", samples=40), mesh=square(1, 2, 4)), "sensor"),
        (lambda: fg.Functional(record(), mesh=square(1, 2, 2, dim=3)), "Give a 2-D one"),
        (lambda: fg.Functional(record(), mesh="absent.geo"), "`mesh` cannot be used"),
        (lambda: fg.Functional(record(), {"nodes": 7}), "`Convexification`"),
        (lambda: functional().value(np.zeros(3)), r"`z` has shape \(3,\)"),
        (lambda: (J := functional()).gradient(np.nan * J.start()), "`z`"),
        (lambda: ((J := functional()).close(), J.value(J.start())), "closed"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_cause(call, cause):
    with pytest.raises(fg.InputError, match=cause) as caught:
        call()
    assert "\n" not in str(caught.value)


def test_a_grid_that_the_machine_cannot_hold_is_refused_with_nodes_that_would_do(monkeypatch):
    monkeypatch.setattr("fem_gelfand.runtime.memory.machine_bytes", lambda: 3.02e8)
    with pytest.raises(fg.InputError, match="--nodes") as caught:
        functional(nodes=400)
    nodes = int(re.search(r"--nodes (\d+)", str(caught.value))[1])
    functional(nodes=nodes).close()
    with pytest.raises(fg.InputError, match="This job needs about"):
        functional(nodes=nodes + 1)


def test_a_mesh_that_ends_near_the_prism_is_warned_of():
    with pytest.warns(UserWarning, match="ends 0.5 from the prism"):
        fg.Functional(record(), mesh=square(0.5, 2.5, 8)).close()


def test_the_examples_of_the_how_to_page_run_and_find_their_coefficients(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    record().save("data.npz")
    page, names = (ROOT / "docs" / "convexification.md").read_text("utf-8"), {}
    *of_stage_1, of_the_engine = re.findall(r"```python\n(.*?)```", page, re.S)
    for code in of_stage_1:
        exec(code, names)
        assert reference.score(reference.truth("A2"), names["J"].axes, names.pop("a")).error < 0.7
    exec(of_the_engine, names)
    assert names["minimum"].converged
    x = names["space"].tabulate_dof_coordinates().T
    assert distance(names["a"].x.array, names["source"](x)) < 0.1
