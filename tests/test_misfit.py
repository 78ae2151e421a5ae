from dataclasses import replace

import numpy as np
import pytest

import fem_gelfand as fg
from benchmarks import reference


def in_other_units(data, length, time):
    """The same experiment, and the factor on a."""
    dim = data.prism.dim
    moved = {
        key: length * getattr(data, key) - 7
        for key in ("lower", "upper", "source", "points", "neumann_points")
    }
    common = moved | {"times": time * data.times, "neumann": data.neumann / length}
    if data.kind == "heat":
        return replace(data, **common, diffusivity=length**2 / time, amplitude=length**dim), 1 / time
    medium = {"speed": length / time, "pulse_width": time * data.pulse_width, "amplitude": length**dim / time}
    return replace(data, **common, **medium), 1 / time**2


@pytest.fixture(scope="module", params=[("A2", 1, 1), ("A2", 30, 500), ("A2_wave", 0.02, 1e-5)])
def misfit(request):
    name, *units = request.param
    data, unit = in_other_units(reference.measure(name), *units)
    with fg.Misfit(data, cells=10) as made:
        yield made, unit


def test_the_jacobian_passes_a_taylor_test(misfit):
    misfit, unit = misfit
    a, direction = unit * np.random.default_rng(0).uniform(0, 3, (2, *misfit.shape))
    base, jacobian = misfit.residual(a), misfit.jacobian(a)
    # The operator stays that of `a` while other residuals are asked for.
    remainders = [
        misfit.residual(a + h * direction) - base - h * (jacobian @ direction.ravel()) for h in (0.04, 0.02)
    ]
    assert np.log2(np.linalg.norm(remainders[0]) / np.linalg.norm(remainders[1])) == pytest.approx(
        2, abs=0.05
    )


def test_the_two_products_are_adjoint(misfit):
    (misfit, unit), rng = misfit, np.random.default_rng(1)
    jacobian = misfit.jacobian(unit * rng.uniform(0, 3, misfit.shape))
    y, x = (rng.standard_normal(n) for n in jacobian.shape)
    assert y @ (jacobian @ x) == pytest.approx(jacobian.rmatvec(y) @ x, rel=1e-6)


def test_the_residual_is_unit_noise_at_the_truth_and_negative_for_too_small_an_a():
    data, unit = in_other_units(reference.measure("A2", 0.03), 30, 500)
    a = unit * reference.truth("A2").a.reshape(60, 2, 60, 2).mean((1, 3))
    with fg.Misfit(data, cells=60) as misfit:
        assert np.mean(misfit.residual(a) ** 2) == pytest.approx(1, abs=0.12)
        assert misfit.residual(0 * a) @ (misfit.jacobian(0 * a) @ a.ravel()) < -1e4


@pytest.mark.parametrize(
    ("a", "cause"),
    [(np.zeros((3, 3)), r"shape \(3, 3\).*\(10, 10\)"), (np.full((10, 10), np.nan), "NaN"), ("a", "text")],
)
def test_a_bad_coefficient_is_refused_with_the_cause(misfit, a, cause):
    for method in (misfit[0].residual, misfit[0].jacobian):
        with pytest.raises(fg.InputError, match=cause):
            method(a)


def test_what_is_no_record_is_refused():
    with pytest.raises(fg.InputError, match="Give Measurements"):
        fg.Misfit("data.npz")
