"""The exact wave that a cylinder or a sphere of another speed scatters, by separation of variables."""

import numpy as np
from scipy.special import eval_legendre, ive, kv, kve

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.incident import incident_traces
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.prism import Prism


def ball_series(sources: Array, points: Array, p: complex, radius: float, speed: float) -> Array:
    """(S, P): the Laplace transform at p, for a ball about the origin in a medium of speed 1."""
    dim, rs, rp = sources.shape[1], np.linalg.norm(sources, axis=1), np.linalg.norm(points, axis=1)
    cosines = ((sources / rs[:, None]) @ (points / rp[:, None]).T).clip(-1, 1)
    n = np.arange(int(abs(p) * radius * max(1, 1 / speed)) + 25)[:, None, None]
    order, outer, inner = n + dim / 2 - 1, p * radius, p * radius / speed
    # The radial functions are z^(1 - dim/2) times I or K. These are the derivatives of their logarithms.
    within = inner * ive(order + 1, inner) / ive(order, inner)
    regular = outer * ive(order + 1, outer) / ive(order, outer)
    outgoing = -outer * kve(order + 1, outer) / kve(order, outer)
    ratio = (regular - within) / (within - outgoing) * ive(order, outer) * kve(order, outer)
    source, sensor = (kve(order, p * r) / kve(order, outer) for r in (rs[:, None], rp))
    terms = ratio * source * sensor * np.exp(outer.real + outer - p * (rs[:, None] + rp))
    if dim == 2:
        return (terms * np.where(n, 2, 1) * np.cos(n * np.arccos(cosines))).sum(0) / (2 * np.pi)
    return (terms * (2 * n + 1) * eval_legendre(n, cosines)).sum(0) / (4 * np.pi * np.sqrt(np.outer(rs, rp)))


def ball_traces(
    sources: Array, points: Array, times: Array, width: float, radius: float, speed: float
) -> Array:
    """(S, M, P): the same wave in time, for a Gaussian pulse, by the Bromwich integral."""
    period = 2 * times[-1]
    spacing = 2 * np.pi / period
    p = 12 / period + 1j * spacing * np.arange(0.5, 6 / width / spacing)
    spectra = np.stack([ball_series(sources, points, x, radius, speed) for x in p], 1)
    return (np.exp(np.outer(times, p) + (p * width) ** 2 / 2) @ spectra).real * spacing / np.pi


def ball_spectra(
    sources: Array, points: Array, frequencies: Array, centre: Array, radius: float, speed: float
) -> Measurements:
    """The exact record of a ball in the prism (-0.5, 0.5)^n, with its reference."""
    dim, distances = len(centre), np.linalg.norm(sources[:, None] - points, axis=2)
    ps = 2j * np.pi * np.asarray(frequencies)
    waves = [
        kv(0, p * distances) / (2 * np.pi) if dim == 2 else np.exp(-p * distances) / (4 * np.pi * distances)
        for p in ps
    ]
    direct = np.stack(waves, 1)
    scattered = np.stack([ball_series(sources - centre, points - centre, p, radius, speed) for p in ps], 1)
    corners = np.full(dim, -0.5), np.full(dim, 0.5)
    return Measurements(
        "wave",
        *corners,
        sources,
        points,
        dirichlet=direct + scattered,
        reference=direct,
        frequencies=frequencies,
    )


def cylinder_record(
    centre: Array, radius: float, speed: float, width: float, sources: int, sensors: int
) -> Measurements:
    """The traces of a cylinder in the prism (-0.5, 0.5)², on circles around it, with 1% noise."""
    turns = (np.exp(2j * np.pi * (np.arange(n) + x) / n) for n, x in ((sources, 0.3), (sensors, 0)))
    source, points = (r * np.c_[z.real, z.imag] for r, z in zip((1.1, 0.8), turns, strict=True))
    times = np.arange(width / 4, 4.5, width / 4)
    u = ball_traces(source - centre, points - centre, times, width, radius, speed)
    u += [incident_traces(points - x, times, width) for x in source]
    u *= 1 + 0.01 * np.random.default_rng(0).uniform(-1, 1, u.shape)
    return Measurements(
        "wave", [-0.5] * 2, [0.5] * 2, source, points, times, u, noise=0.01, pulse_width=width
    )


def ball_cells(prism: Prism, cells: tuple[int, ...], centre: Array, radius: float) -> Array:
    """The share of each cell that lies in the ball, with a surface that is flat within a cell."""
    offsets = np.meshgrid(
        *(x - c for x, c in zip(prism.centres(cells), centre, strict=True)), indexing="ij", sparse=True
    )
    return np.clip((radius - np.sqrt(sum(x**2 for x in offsets))) * cells[0] / prism.sides[0] + 0.5, 0, 1)
