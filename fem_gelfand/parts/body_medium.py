"""The medium of a body, fitted to a few curves before any image: D and b for each region.

A closed form finds their orders of magnitude, which shows a slip of units. Gauss-Newton steps on the body
itself follow. Each step uses that ln u is nearly linear in 1/D and in b.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.body import BodyLike
from fem_gelfand.forward.body_derivative import Curves
from fem_gelfand.forward.body_empty import check_joined
from fem_gelfand.forward.body_footprint import check_memory
from fem_gelfand.forward.body_plan import Layout, Medium, Plan, plan
from fem_gelfand.forward.body_sampling import ByFrequency, InTime, Sampling
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.runtime.parallel import on_root
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.traces.coarse import FLOOR, Comparison, Found, LogModel, TimeComparison
from fem_gelfand.traces.curves import spread
from fem_gelfand.traces.light import FrequencyComparison

SOURCES, SENSORS = 6, 16
"""The fit takes the curves between so many fibres at most."""
SLIP = 3.0
"""The closed form is good to this factor. A stated value that is farther off is no rough value."""
MOST_STEPS, SETTLED = 8, 0.05
"""After a step of this relative size, the next would be about its square."""
TIMES_IN_AN_E_FOLD, DEGREE = 4, 3
"""On a lower degree the curves' rise is so rough that the steps do not settle."""
HELD = 1e-9
"""The prior standard deviation of a parameter that is not fitted."""
REMESH = 1.3
"""The body is meshed again if the fitted medium asks for cells that differ by this factor."""
ANOTHER = 1.03
"""Curves rise too differently to share u0 with a reference whose diffusivity is off by this factor."""
STEADY = (
    "Steady light cannot determine the diffusivity, so it is as stated. Any error in it, or any change of "
    "scattering, shows in `background` and in a.",
)


@dataclass(frozen=True, eq=False)
class FittedMedium:
    """The answer of `fit_medium`.

    Attributes:
        plan: At the fitted medium.
        reference: The medium of the reference, if there is one. Unless they differ much, it is the plan's.
        widths: The prior standard deviations of ln D and of b, in the user's units.
        stds: (2, R): those that are left of them.
    """

    plan: Plan
    reference: Medium | None
    widths: tuple[float, float]
    stds: Array
    warnings: tuple[str, ...]


def fit_medium(
    data: Measurements,
    body: BodyLike | None,
    layout: Callable[[Measurements], Layout],
    comm: MPI.Comm,
    progress: Progress,
) -> FittedMedium:
    """To the reference first, if there is one. Steady light leaves D as it is stated. Collective.

    Args:
        layout: Of a record, whose medium may differ from the stated one.
    """
    stated, pairs = Medium.of(data), _some(layout(data).measured)
    guess, delay = on_root(comm, lambda: _order_of_magnitude(data, pairs))
    first = found = plan(body, layout(restated(data, guess)), guess, comm)
    check_memory(first)
    comparison = _comparison(restated(data, guess), pairs, guess.diffusivity)
    widths = HELD if is_steady(data) else 1.0, float(np.mean(abs(guess.background))) + 0.1 / comparison.time
    count = len(first.body.names)
    prior, most = (_packed(first.medium), np.repeat(widths, count)), np.repeat([np.log(2), np.inf], count)

    def settled(found: Plan, comparison: Comparison, delay: float) -> tuple[Plan, Found, LogModel]:
        for _ in range(MOST_STEPS):
            model, now = _linearised(found, comparison), _packed(found.medium)
            step = on_root(comm, partial(comparison.fit, model, now, delay, prior, most))
            parameters, delay = np.where(step.reach > 1, step.parameters, prior[0]), step.delay
            found = found.with_medium(_unpacked(parameters, found.medium))
            progress.say("  the medium: diffusivity {:.4g}, background {:.4g}".format(*found.usual))
            if (abs(parameters - now) <= SETTLED * prior[1]).all():
                break
        return found, step, model

    found, step, model = settled(found, comparison, delay)
    reference = None if data.reference is None else found.medium
    if reference is not None and not data.by_frequency:
        own = _comparison(replace(restated(data, guess), reference=None), pairs, guess.diffusivity)
        other = on_root(comm, partial(own.fit, model, step.parameters, step.delay, prior, most))
        if _differ(
            (apart := found.with_medium(_unpacked(other.parameters, reference))).usual[0],
            found.usual[0],
            ANOTHER,
        ):
            found = settled(apart, own, other.delay)[0]
    wanted = layout(restated(data, found.medium))
    sizes = [
        (x.at_fibres, x.in_span) for x in (first.layout.grading(guess, 1), wanted.grading(found.medium, 1))
    ]
    if found.body.ours and np.ptp(np.log(sizes), axis=0).max() > np.log(REMESH):
        found = replace(plan(body, wanted, found.medium, comm), medium=found.medium)
    found = replace(found, layout=wanted)
    warnings = _slips(found.with_medium(stated), found, comparison.time, data) + STEADY * is_steady(data)
    return FittedMedium(
        found,
        reference,
        (0.0 if is_steady(data) else widths[0], widths[1]),
        step.stds.reshape(2, -1),
        warnings,
    )


def is_steady(data: Measurements) -> bool:
    return data.frequencies is not None and not data.frequencies.any()


def restated(data: Measurements, medium: Medium) -> Measurements:
    return replace(data, **vars(medium))


def _some(measured: Array) -> Array:
    """(curves, 2): the measured pairs of a few sources and sensors, spread among all."""
    kept = measured.copy()
    for lines, most in (kept, SOURCES), (kept.T, SENSORS):
        live = np.flatnonzero(lines.any(1))
        lines[np.setdiff1d(live, live[spread(len(live), most)])] = False
    return np.argwhere(kept)


def _packed(medium: Medium) -> Array:
    return np.r_[np.log(medium.diffusivity), medium.background]


def _unpacked(parameters: Array, like: Medium) -> Medium:
    logs, background = np.split(parameters, 2)
    return replace(like, diffusivity=np.exp(logs), background=background)


def _comparison(data: Measurements, pairs: Array, diffusivity: Array | None = None) -> Comparison:
    key = "dirichlet" if data.reference is None else "reference"
    squares = (
        ((data.sources[pairs[:, 0]] - data.points[pairs[:, 1]]) ** 2).sum(1).clip(1e-6 * data.prism.length**2)
    )
    peaks = squares / (2 * (data.prism.dim + 2) * np.max(data.diffusivity))
    if data.by_frequency:
        return FrequencyComparison(data, key, pairs, float(np.median(peaks)))
    return TimeComparison(data, key, pairs, None if diffusivity is None else float(peaks.min()))


def _order_of_magnitude(data: Measurements, pairs: Array) -> tuple[Medium, float]:
    """The stated medium, scaled where the field of a half-space asks for it; and the curves' delay."""
    stated, comparison, dim = Medium.of(data), _comparison(data, pairs), data.prism.dim
    D, b, r = float(np.mean(data.diffusivity)), float(np.mean(data.background)), comparison.distances[:, None]
    square, r = float(np.median(r)) ** 2, r.clip(1e-3 * data.prism.length)

    def in_time(parameters: Array, t: Array) -> Array:
        return parameters[1] * t - r**2 / (4 * np.exp(parameters[0]) * t) - (dim / 2 + 1) * np.log(t)

    def by_frequency(parameters: Array, f: Array) -> Array:
        k = np.sqrt((2j * np.pi * f - parameters[1]) / np.exp(parameters[0]))
        return -k * r + (dim - 1) / 2 * np.log(1 + k * r) - dim * np.log(r)

    # Each start is D, b and the delay. But for the first, they owe nothing to the stated medium.
    starts = [(D, b, 0.0)]
    if isinstance(comparison, TimeComparison):
        for delay in 0.0, float(np.nanmin(2 * comparison.rises - comparison.peaks)):
            if (peak := float(np.nanmedian(comparison.peaks)) - delay) > 0:
                starts.append((square / (4 * (dim + 2) * peak), -1 / peak, delay))
    else:
        rate = 2 * np.pi * float(data.axis.max()) or 10 * D / square
        starts.append((D if is_steady(data) else rate * square / 10, -rate, 0.0))

    def fit(diffusivity: float, background: float, delay: float) -> Found:
        start, widths = (
            np.r_[np.log(diffusivity), background],
            np.r_[1, abs(background) + diffusivity / square],
        )
        widths *= [HELD if is_steady(data) else 1, 1]
        model = by_frequency if data.by_frequency else in_time
        return comparison.fit(model, start, delay, (start, widths), np.full(2, np.inf))

    fits = [fit(*start) for start in starts]
    # Another start must halve the cost, and more than a few curves' worth of it, to overrule the user.
    best = min(fits, key=lambda x: x.cost if x is fits[0] else 2 * x.cost + len(pairs) / 10)
    diffusivity, background = np.exp(best.parameters[0]), best.parameters[1]
    if _differ(diffusivity, D) and b * background > 0 and not _differ(background / b, diffusivity / D):
        factor = 10.0 ** round(np.log10(diffusivity / D))  # The unit of time, which κ shares.
        return Medium(
            factor * stated.diffusivity, factor * stated.background, factor * stated.leakage, stated.regions
        ), best.delay
    if _differ(diffusivity, D):
        stated = replace(stated, diffusivity=stated.diffusivity * diffusivity / D)
    # The closed form takes the leakage for absorption, so it knows b only to the rate of that.
    leak = np.pi**2 * diffusivity / square
    if _differ(abs(background) + leak, abs(b) + leak):
        stated = replace(
            stated, background=stated.background * background / b if b * background > 0 else background
        )
    return stated, best.delay


def _differ(x: float, y: float, factor: float = SLIP) -> bool:
    return not 1 / factor < x / y < factor


def _linearised(found: Plan, comparison: Comparison) -> LogModel:
    """ln u of a few curves near the plan's medium. Collective."""
    curves, coefficients = (
        Curves(found.diffusion(min(found.degree(), DEGREE)), comparison.pairs),
        found.coefficients(),
    )
    try:
        modes, times = curves.solve(*coefficients), found.window.times(TIMES_IN_AN_E_FOLD)
        check_joined(modes.shapes[curves.pairs[:, 0], :, curves.pairs[:, 1]], comparison.pairs)
        sampling: Sampling
        if found.layout.frequencies is None:
            u = modes.at(times, min(found.background, 0))[curves.pairs[:, 0], :, curves.pairs[:, 1]]
            # Negative values show how large the mesh's ripples are.
            floor = np.maximum(FLOOR * u.max(1, keepdims=True), -3 * u.min(1, keepdims=True))
            faint = (u < floor) & (np.arange(len(times)) < u.argmax(1)[:, None])
            sampling = InTime(
                curves.pairs, times, times[np.where(faint, np.arange(len(times)), 0).max(1) + 1]
            )
        else:
            sampling = ByFrequency(curves.pairs, found.points_in_s)
        sampling.output(u := sampling.values(modes))
        slopes = curves.by_regions(curves.derivative(sampling, u), found.regions, coefficients[0])
    finally:
        curves.diffusion.destroy()
    slopes, b, medium = slopes.reshape(*slopes.shape[:2], -1), found.usual[1], found.medium
    shares = np.bincount(found.regions[:, 0]) / len(found.regions)

    def model(parameters: Array, axis: Array) -> Array:
        other = _unpacked(parameters, medium)
        z = (
            slopes
            @ np.r_[
                1 - medium.diffusivity / other.diffusivity,
                (other.background - medium.background) / found.unit,
            ]
        )
        if not isinstance(sampling, InTime):
            return np.log(u) + z[:, : len(axis)] + 1j * z[:, len(axis) :]
        # Before its onset a curve rises as in free space.
        spreads = comparison.distances[:, None] ** 2 / (4 * shares @ other.diffusivity)
        excess = np.log(u.clip(1e-300)) + z + spreads * found.unit / times[sampling.read_at]
        return excess @ sampling.interpolation(axis * found.unit).T - spreads / axis + b * axis

    return model


def _slips(stated: Plan, fitted: Plan, time: float, data: Measurements) -> tuple[str, ...]:
    """A warning if the stated medium is off by more than a factor of 2."""
    if fitted.medium.leakage != stated.medium.leakage:
        factor, key = (
            stated.medium.leakage / fitted.medium.leakage,
            "frequencies" if data.by_frequency else "times",
        )
        return (
            f"`{key}` are about {_times_too(1 / factor if data.by_frequency else factor)} for the stated "
            f"medium: their units differ. The medium was converted, and the result has the unit of `{key}`.",
        )
    (D, b), (true_D, true_b), faults = stated.usual, fitted.usual, []
    if _differ(D, true_D, 2):
        faults.append(f"`diffusivity` is about {_times_too(D / true_D)}")
    if abs(b - true_b) * time > 0.1 and (b * true_b <= 0 or _differ(b, true_b, 2)):
        size = _times_too(b / true_b) if b * true_b > 0 else f"{true_b:.3g}, not {b:.3g}"
        faults.append(f"`background` is about {size}")
    return (f"{', and '.join(faults)}. The fitted medium was used.",) * bool(faults)


def _times_too(factor: float) -> str:
    size = float(f"{max(factor, 1 / factor):.2g}")
    return f"{size:g} times too {'large' if factor > 1 else 'small'}"
