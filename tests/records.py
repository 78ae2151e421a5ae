"""Records for the tests of files and of noise."""

from dataclasses import fields, replace

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from benchmarks.reference import measure
from fem_gelfand.problem.measurements import Measurements

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40, report_multiple_bugs=False)


def small(**changes):
    """Four times at three sensors, with a gap."""
    values = {
        "kind": "heat",
        "lower": [1, 1],
        "upper": [2, 2.5],
        "source": [0, -0.25],
        "points": [[1, 1.5], [1.25, 1], [2, 2]],
        "times": [0.1, 0.25, 0.5, 1],
        "dirichlet": [[3e-170, 2e-5, 0], [0.011, np.nan, 0.002], [0.04, 0.05, 0.003], [0.03, 0.035, 0.01]],
        "neumann_points": [[2, 2]],
        "neumann": [[-1e-9], [-0.004], [-0.006], [np.nan]],
        "noise": 0.01,
        "background": -0.5,
    }
    return Measurements(**values | changes)


def survey(**changes):
    """Two sources, with a pair that was not measured, a sensor off the prism, and every key of a counter."""
    counts = np.arange(24.0).reshape(2, 4, 3)
    counts[1, :, 0] = np.nan
    values = {
        "source": [[0, -0.25], [3, 2]],
        "points": [[1, 1.5], [1.25, 0.5], [2, 2]],
        "dirichlet": counts,
        "neumann_points": None,
        "neumann": None,
        "noise": None,
        "noise_model": "counts",
        "response_times": [0, 0.05, 0.125],
        "response": [[1, 9, 2], [0, 7, 3]],
        "gate": [0.1, 0.1, 0.25, 0.5],
        "reference": counts + 100,
    }
    return small(**values | changes)


def unstated(*arguments, **options):
    return replace(measure(*arguments, **options), noise=None)


def assert_same(found, expected):
    for field in fields(Measurements):
        np.testing.assert_equal(getattr(found, field.name), getattr(expected, field.name), field.name)


@st.composite
def records(draw):
    """Any valid record of one source, with values over the whole range of doubles."""
    dim, count, face = draw(st.integers(2, 3)), draw(st.integers(1, 5)), draw(st.integers(0, 3))
    lower = draw(arrays(float, dim, elements=st.floats(-1e3, 1e3)))
    upper = lower + draw(arrays(float, dim, elements=st.floats(0.01, 1e3)))
    points = lower + (upper - lower) * draw(arrays(float, (count + face, dim), elements=st.floats(0, 1)))
    points[:count, -1], points[count:, 0] = lower[-1], upper[0]
    times = sorted({*draw(st.lists(st.floats(-1, 1e4), max_size=4)), draw(st.floats(1e-9, 1e4))})
    samples = st.floats(allow_infinity=False, allow_nan=False) | st.just(np.nan)
    values = draw(arrays(float, (len(times), count + face), elements=samples))
    values[0, 0] = 0.0625
    positive = st.floats(1e-12, 1e12)
    kind = draw(st.sampled_from(["heat", "wave"]))
    medium = {"heat": ("diffusivity", "background"), "wave": ("speed", "pulse_width")}[kind]
    return Measurements(
        *(kind, lower, upper, lower - 1, points[:count], times, values[:, :count]),
        *(points[count:], values[:, count:]),
        noise=draw(st.none() | st.floats(0, 0.9)),
        noise_floor=draw(st.none() | positive),
        **{key: draw(positive) for key in (*medium, "amplitude")},
    )


@st.composite
def surveys(draw):
    """Any valid record of format 2."""
    one, count = draw(records()), draw(st.integers(1, 3))
    lead = draw(st.sampled_from([(count,), ()]))
    samples = st.floats(0, 1e300) | st.just(np.nan)

    def traces(like):
        return None if like is None else draw(arrays(float, (*lead, *like.shape), elements=samples))

    dirichlet, widths = traces(one.dirichlet), st.floats(1e-9, 1e3)
    dirichlet[..., 0, 0] = 7
    changes = {
        "source": one.source - np.arange(np.prod(lead)).reshape(*lead, 1),
        "points": one.points + draw(st.sampled_from([0, 1e4])),
        "dirichlet": dirichlet,
        "neumann": traces(one.neumann),
        "reference": traces(one.dirichlet) if draw(st.booleans()) else None,
        "noise_model": draw(st.sampled_from(["uniform", "gaussian", "counts"])),
        "gate": draw(st.none() | widths | arrays(float, len(one.times), elements=widths)),
        "leakage": draw(st.none() | st.floats(0, 100)) if one.kind == "heat" else None,
    }
    if draw(st.booleans()):
        changes["response_times"] = one.times[-1] * np.array([-0.5, 0, 0.5]) + [0, 0, 1e5]
        changes["response"] = draw(arrays(float, (*draw(st.sampled_from([lead, ()])), 3), elements=widths))
        changes["response"][..., 1] = 1e4
    return replace(one, **changes)
