"""Exact traces in a bounded body, on another mesh, degree and projection than an inversion's."""

import warnings
from math import ceil

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.fem.body import BodyLike
from fem_gelfand.fem.grid_projection import GridProjection
from fem_gelfand.forward.body_diffusion import Diffusion
from fem_gelfand.forward.body_plan import Layout, Medium, Plan, plan
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.runtime.progress import Progress

SCALE = {2: 0.9, 3: 1.1}
"""The size of the cells over an inversion's. The degree is higher by 2, where the mesh is small enough."""
PROJECTION, SAMPLES = 4, 10**6
"""The greatest degree of the images on a cell of the mesh, and the points that sample them in the prism."""


def body_traces(
    coefficient: Coefficient,
    body: BodyLike,
    axis: Array,
    experiment: Measurements,
    comm: MPI.Comm,
    progress: Progress,
) -> Array:
    """u of unit pulses, (S, M, P), on every rank, at the times or the frequencies of `axis`."""
    prism, sources, points = coefficient.prism, experiment.sources, experiment.points
    fibres = sources, points, np.ones((len(sources), len(points)), bool)
    if experiment.by_frequency:
        layout = Layout(prism, *fibres, frequencies=axis)
    else:
        layout = Layout(prism, *fibres, (axis[axis > 0].min(), axis.max()))
    found = plan(body, layout, Medium.of(experiment), comm, SCALE[prism.dim])
    found.body.inside(found.prism, prism.counts(20))
    degree = found.degree(more=2, room=2)
    progress.say(f"  the body has {found.body.cell_count:,} cells of degree {degree}")
    if degree == found.degree() and not found.body.ours:
        warnings.warn(
            f"The body's mesh is so large that `simulate` has elements of degree {degree}, like `invert`. "
            "Inverting this record on the same mesh hides the mesh's error: simulate on another mesh.",
            stacklevel=2,
        )

    diffusion = found.diffusion(degree)
    try:
        diffusion.factorise(*_coefficients(coefficient, found, diffusion, min(degree, PROJECTION)))
        u = _spectra(found, diffusion) if experiment.by_frequency else _curves(found, diffusion, axis)
    finally:
        diffusion.destroy()
    return u / prism.length**prism.dim


def _coefficients(
    coefficient: Coefficient, found: Plan, diffusion: Diffusion, degree: int
) -> tuple[Array, Array]:
    """D and c at the points of the form's quadrature. The images are 0 outside their box."""
    shape, points, (diffusivity, gain) = (
        coefficient.a.shape,
        diffusion.quadrature.points,
        found.coefficients(),
    )
    samples = max(ceil(SAMPLES / coefficient.a.size), 8)
    projection = GridProjection(found.body.mesh, found.prism, np.ones(shape, bool), degree, samples)
    images = np.c_[
        coefficient.a.ravel() / found.unit,
        np.broadcast_to(0 if coefficient.d is None else coefficient.d, shape).ravel(),
    ]
    a, d = values = np.zeros((2, len(gain), len(points)))
    values[:, projection.cells] = (projection.at(points) @ (projection.coefficients @ images)).T.reshape(
        2, -1, len(points)
    )
    return diffusivity * np.exp(d), gain + a


def _curves(found: Plan, diffusion: Diffusion, times: Array) -> Array:
    # Before the window no pulse has arrived.
    arrived = (t := times * found.unit) >= found.window.first * (1 - 1e-12)
    u = np.zeros((len(found.body.sources), len(times), len(found.body.points)))
    u[:, arrived] = diffusion.curves(t[arrived], found.background)
    if not np.isfinite(u).all():
        raise InputError("The field overflows. Give a smaller coefficient or background, or earlier times.")
    return u.clip(0)


def _spectra(found: Plan, diffusion: Diffusion) -> Array:
    return diffusion.spectra(found.points_in_s) / found.unit
