"""Stage 1 on the prism alone, for sensors all around it: they fix z there, and the flux is fitted."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from scipy.ndimage import map_coordinates

from fem_gelfand.base.arrays import Array
from fem_gelfand.carleman.nodes import coordinates, lumped_mass
from fem_gelfand.convexification.boundary import BoundaryData, survey_data
from fem_gelfand.convexification.coverage import ON_PRISM, bridging_variance
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.convexification.mismatch import FaceModes, FluxData, amplification
from fem_gelfand.convexification.setup import SAFE_ALPHA, Setup
from fem_gelfand.fem.line import along
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.settings import Convexification
from fem_gelfand.problem.trace_fits import TraceFits
from fem_gelfand.traces.surface import Surface

NOISE_WEIGHT = 3.0
"""α/ν over the relative variance of the data. It was chosen on the letters, where 2 to 4 score alike."""
LEAST_ALPHA = {2: 2e-9, 3: 2e-8}
"""For noise-free data, by dimension: the discretisation has an error of its own."""
STRICTEST = 200.0
"""The largest γ. The equation is exact and the data are not, so it outweighs them even where φ is least."""
CURVATURE = 10.0
"""The largest γz². Beyond, |∇z|² bends the narrow valley of J so much that the minimiser crawls."""


def on_prism(
    sources: Sequence[TraceFits],
    space: fem.FunctionSpace,
    cells: Sequence[int],
    levels: Levels,
    settings: Convexification,
    comm: MPI.Comm,
) -> Setup:
    """For any mesh of the prism. The data are smoothed onto the boundary of a grid of `cells`. Collective."""
    boundaries = survey_data(sources, cells, levels.times, settings.flux, comm)
    prism, x, nu = (
        Prism(0 * sources[0].prism.sides, sources[0].prism.sides),
        coordinates(space),
        settings.neumann_weight,
    )
    surface, fixed = Surface(prism, cells), np.flatnonzero(prism.distance(x) > -ON_PRISM)
    cubic, linear = surface.interpolation(x[fixed]), surface.interpolation(x[fixed], degree=1)

    places = (x / prism.sides * cells).T
    patches = (np.moveaxis(coons(b), -1, 0) for b in boundaries)
    start = np.array(
        [np.stack([map_coordinates(z, places, order=1, mode="nearest") for z in p], 1) for p in patches]
    )
    flux = np.zeros(start.shape)
    for z, slope, b in zip(start, flux, boundaries, strict=True):
        z[fixed] = cubic @ b.z
        slope[fixed] = linear @ (b.flux * b.known[:, None]) / (linear @ b.known).clip(ON_PRISM)[:, None]

    shares, noise = _weigh(sources, levels)
    modes = FaceModes(surface, fixed, linear.T * lumped_mass(space)[fixed, 0], len(x), space.mesh.comm)
    size = np.abs([b.z for b in boundaries]).max(initial=1e-3)
    return Setup(
        space,
        sources=-np.array([traces.prism.lower for traces in sources]),
        start=start,
        flux=flux,
        fixed=fixed,
        outside=fixed,
        data=[FluxData(modes, nu * np.outer(b.known, w)) for b, w in zip(boundaries, shares, strict=True)],
        strictness=float(np.clip(CURVATURE / size**2, 1, STRICTEST)),
        alpha=settings.alpha or min(nu * noise, SAFE_ALPHA),
    )


def coons(boundary: BoundaryData) -> Array:
    """(*grid, levels): the transfinite interpolation of the boundary values. It guesses nothing of a."""
    given = boundary.z[boundary.surface.number]
    z = np.zeros(given.shape)
    for axis in range(-given.ndim, -1):
        s = np.linspace(0, 1, given.shape[axis])
        z += along(np.c_[1 - s, s], (given - z).take([0, -1], axis), axis)
    return z


def _weigh(sources: Sequence[TraceFits], levels: Levels) -> tuple[Array, float]:
    """The shares (sources, levels) of the mismatch, by their precision; and the α/ν for the noise they leave.

    α balances that noise against |∇a|², whose size only the signal's can tell.
    """
    signal, t, count = np.mean([traces.size**2 for traces in sources]), levels.times, len(levels.times)
    noise = (
        NOISE_WEIGHT
        * np.array([traces.variance(t) * amplification(traces.prism, t) for traces in sources])
        / signal
    )
    least = np.array([[LEAST_ALPHA[traces.prism.dim] + bridging_variance(traces)] for traces in sources])
    shares = 1 / (noise + least / (count * levels.weights))
    shares /= shares.sum()
    # The sources average their noise, but not the errors of the grid and between the sensors.
    return shares, float((count * shares**2 * noise + shares * least).sum())
