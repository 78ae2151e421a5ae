"""The forward wave problem, solved for the scattered wave S = U - U0:

    (1 + m) S_tt = ΔS + a (1 + m) (S + U0) - m U0_tt,    m = 1/c² - 1,    S = 0 before the pulse arrives.

The incident wave U0 is exact, so the mesh carries neither the source nor the sharp front. Space has
mass-lumped tensor-product elements, whose operators are Kronecker products of those of `Axis`.
Time has the leapfrog scheme. Ranks hold slabs along x1.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.interpolate import BSpline, CubicSpline, make_interp_spline

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError, InputError
from fem_gelfand.fem.krylov import Product
from fem_gelfand.fem.line import kronecker, point_values
from fem_gelfand.fem.slabs import Slabs, to_petsc
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.incident import REACH, incident, incident_traces
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.runtime.parallel import share, total
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.simulation.wave_axis import Axis, node_count

ELEMENT_SIZE = {2: 2.0, 3: 3.0}
"""In pulse widths."""
LEAST_ELEMENTS = {2: 16, 3: 6}
"""Along the prism's `length`."""
LAYER = {2: 4, 3: 2}
"""Absorbing elements at each end. In 3-D they hold most unknowns, and two echo less than the mesh errs."""
COURANT = 0.118
"""About the stable time step on one axis, in element sizes."""
MOST_UNKNOWNS, MOST_WORK = 3e6, 4e9
"""Work is unknowns times steps."""


def wave_traces(
    coefficient: Coefficient,
    source: Array,
    points: Array,
    neumann_points: Array,
    times: Array,
    pulse_width: float,
    comm: MPI.Comm,
    progress: Progress,
    fineness: float = 1.0,
) -> tuple[Array, Array]:
    """U at `points`, (M, P), and its x1-derivative at `neumann_points`, (M, Q), on every rank.

    Args:
        fineness: Divides the element size and the time step.
    """
    prism = Prism(coefficient.lower - source, coefficient.upper - source)
    sensors, neumann_sensors = points - source, neumann_points - source
    start = float(prism.distance(np.zeros(prism.dim))) - REACH * pulse_width
    duration = max(float(times[-1]) - start, pulse_width)
    strength, m = float(np.abs(coefficient.a).max()), coefficient.contrast()
    shortest = pulse_width / np.sqrt(1 + max(m.max(), 0))
    box, elements = _elements(prism, sensors, shortest, strength, duration, fineness)
    axes = [Axis(*ends, LAYER[prism.dim]) for ends in zip(box.lower, box.upper, elements, strict=True)]
    lines = [axis.line for axis in axes]
    slabs = Slabs(comm, [len(line.nodes) for line in lines])
    means = [line.cell_means(x) for line, x in zip(lines, prism.nodes(coefficient.a.shape), strict=True)]
    a, contrast = (kronecker(slabs.restricted(means), x).ravel() for x in (coefficient.a * (1 + m), m))
    # The projection overshoots beside an edge, but no mass may come near 0.
    contrast = contrast.clip((min(m.min(), 0) - 1) / 2)
    lightest = 1 + comm.allreduce(contrast.min(initial=0), MPI.MIN)
    stable = 2 * np.sqrt(lightest / (sum(axis.largest_eigenvalue() for axis in axes) + strength))
    # What a change of speed scatters is as sharp as the pulse, so the scheme's dispersion shows sooner.
    step = min(0.8 * stable, pulse_width / ((16 if m.any() else 6) * fineness))
    steps = start + step * np.arange(np.ceil(duration / step) + 3)
    nodes = grid_points(slabs.restricted([line.nodes for line in lines]))
    load, history = _load(a, contrast, nodes, prism, steps, pulse_width)
    kick = step / (1 + contrast)
    probe = slabs.columns(
        sp.vstack([point_values(lines, sensors), point_values(lines, neumann_sensors, 0)], "csr")
    )

    samples = np.empty((len(steps), probe.shape[0]))
    S, velocity = np.zeros((2, len(a)))
    with temporaries() as keep, np.errstate(over="ignore", invalid="ignore"):
        derivatives = [_SecondDerivative(axes, i, step, comm, keep) for i in range(prism.dim)]
        for n, t in enumerate(steps):
            samples[n] = probe @ S
            force = a * S + load @ history[n]
            for derivative in derivatives:
                force += derivative(S)
            velocity += kick * force
            S += step * velocity
            progress.tick(f"wave at t = {t:.3g} of {times[-1]:.3g}")
        samples = total(comm, samples)
    if not np.isfinite(samples).all():
        raise ConvergenceError("The wave grew beyond floating point. Use a smaller a or a shorter record.")

    scattered = CubicSpline(steps, samples)(np.maximum(times, start))
    # The field is infinite at a sensor on the source. The record leaves that curve out.
    apart = np.where(sensors.any(1)[:, None], sensors, pulse_width)
    return (
        scattered[:, : len(points)] + incident_traces(apart, times, pulse_width),
        scattered[:, len(points) :] + incident_traces(neumann_sensors, times, pulse_width, slope=True),
    )


def _elements(
    prism: Prism, sensors: Array, width: float, strength: float, duration: float, fineness: float
) -> tuple[Prism, list[int]]:
    """A box that holds the prism and the sensors, and its elements along each axis.

    Refuses a mesh on which the solve would take too long.
    """
    overhang = np.maximum([prism.lower - sensors.min(0), sensors.max(0) - prism.upper], 0)

    def plan(width: float) -> tuple[Prism, list[int], float]:
        """The box, the counts, and their cost as a multiple of the limit."""
        size = min(ELEMENT_SIZE[prism.dim] * width, prism.length / LEAST_ELEMENTS[prism.dim])
        size = min(size, strength**-0.5) if strength else size
        sizes = prism.sides / np.maximum(2, np.ceil(fineness * prism.sides / size - 1e-9))
        below, above = sizes * np.ceil(overhang / sizes - 1e-9)
        box = Prism(prism.lower - below, prism.upper + above)
        counts = [round(count) for count in box.sides / sizes]
        unknowns = math.prod(float(node_count(count, LAYER[prism.dim])) for count in counts)
        steps = duration / (COURANT * sizes.min() / np.sqrt(prism.dim))
        return box, counts, max(unknowns / MOST_UNKNOWNS, unknowns * steps / MOST_WORK)

    box, counts, cost = plan(width)
    if cost <= 1:
        return box, counts
    fitting = next((w for w in width * 1.1 ** np.arange(200) if plan(w)[2] <= 0.7), None)
    remedy = (
        f"a pulse_width of {fitting:.2g} or more"
        if fitting
        else "a shorter record, nearer sensors or a smaller a"
    )
    raise InputError(
        f"Simulating a pulse of width {width:.3g} for a time of {duration:.3g} needs "
        f"{' x '.join(map(str, counts))} elements, and {cost:.3g} times the work or memory that the wave "
        f"solver accepts. Use {remedy}."
    )


def _load(
    a: Array, m: Array, nodes: Array, prism: Prism, steps: Array, width: float
) -> tuple[sp.csr_array, Array]:
    """a U0 - m U0_tt at step n is `load @ history[n]`: U0 is a spline in the distance from the source."""
    near = float(prism.distance(np.zeros(prism.dim)))
    far = float(np.linalg.norm(np.maximum(-prism.lower, prism.upper)))
    radii = [near]
    while radii[-1] < far or len(radii) < 4:
        radii.append(radii[-1] + min(width / 3, radii[-1] / 8))
    step = steps[1] - steps[0]
    table = incident(
        prism.dim, np.array(radii)[:, None], np.r_[steps[0] - step, steps, steps[-1] + step], width
    )
    spline = make_interp_spline(radii, table)
    # Nodes outside the prism have a = 0, so any radius serves for them.
    r = np.linalg.norm(nodes, axis=1).clip(near, far)
    design = BSpline.design_matrix(r, spline.t, 3)
    load = sp.hstack([sp.diags_array(x) @ design for x in (a, -m)], "csr")
    load.eliminate_zeros()
    return load, np.ascontiguousarray(np.r_[spline.c[:, 1:-1], np.diff(spline.c, 2) / step**2].T)


class _SecondDerivative:
    """(1/s) ∂ (1/s) ∂ S along one axis, with the layers' stretch s = 1 + σ/∂t. Call it once a step."""

    def __init__(
        self, axes: list[Axis], i: int, step: float, comm: MPI.Comm, keep: Callable[[Any], Any]
    ) -> None:
        sizes = [len(axis.line.nodes) for axis in axes]
        self._stages = []
        for factor, sigma in (
            (axes[i].gradient, axes[i].flux_damping),
            (axes[i].divergence, axes[i].node_damping),
        ):
            factors = [factor if j == i else sp.eye_array(n, format="csr") for j, n in enumerate(sizes)]
            rows, columns = (share(n, comm.rank, comm.size) for n in factors[0].shape)
            local = reduce(lambda x, y: sp.kron(x, y, "csr"), factors[1:], factors[0][rows])
            width = (columns.stop - columns.start) * local.shape[1] // factors[0].shape[1]
            product = keep(Product(to_petsc(local, (width, local.shape[1]), comm)))
            profiles = [step * sigma if j == i else np.ones(n) for j, n in enumerate(sizes)]
            rate = reduce(np.multiply.outer, profiles[1:], profiles[0][rows]).ravel()
            self._stages.append((product, rate, 1 / (1 + rate / 2), np.zeros(len(rate))))

    def __call__(self, field: Array) -> Array:
        for product, rate, gain, memory in self._stages:
            # Dividing by s subtracts σ times the result's own time integral, by the trapezoid rule.
            field = product(field[None])[0]
            field -= memory
            field *= gain
            memory += rate * field
        return field
