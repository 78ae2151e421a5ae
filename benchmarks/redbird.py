"""The disc as a careful user of redbirdpy would invert it, with its matrices, Jacobians and solvers.

It has only tetrahedra, so the disc is one layer of them, with a Robin condition on the rim alone. It inverts
modulated light and not histograms, so the counts are Fourier transformed. Each curve's gain is unknown, so
the data are ln(U(ω)/U(0)), whitened by their exact covariance; its own driver has no such data, and this
file takes the Gauss-Newton steps. A noise-free record without inclusions calibrates its linear elements.
Its finite elements give the Jacobian by μa alone, so that by ln D is formed here from its element matrices.
"""

import numpy as np
import redbirdpy as rb
from scipy import sparse
from scipy.spatial import Delaunay

from fem_gelfand import Measurements, Optics
from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.prism import grid_points

CELLS, STEPS, MODES = 40, 3, 400
FREQUENCIES = 2 * np.pi * np.array([0.0, 0.15, 0.3, 0.6, 1.0])
"""In 1/ns. Higher ones are lost in the noise of the long curves."""


class Peer:
    """For a disc about the origin that fills the record's box, on cells of the given `size`."""

    def __init__(self, data: Measurements, empty: Array, size: float) -> None:
        self.optics, radius = Optics.of(data), float(data.upper[0])
        nodes, tetrahedra, rim = _slab(radius, size)
        fibres = np.r_[data.sources, data.points * (1 - 1e-3)]
        lifted, still = np.c_[fibres, np.full(len(fibres), 0.5)], np.zeros(3)
        self.cfg = {"node": nodes, "elem": tetrahedra + 1, "face": rim + 1, "omega": 0.0}
        self.cfg |= {"srcpos": lifted[: len(data.sources)], "detpos": lifted[len(data.sources) :]}
        self.cfg |= {"srcdir": still, "detdir": still, "seg": np.ones(len(tetrahedra), int)}
        self.cfg["prop"] = np.array([[0, 0, 1, 1], [self.optics.absorption, 1, 0, 1.4]])
        self.cfg, self.pairs = rb.meshprep(self.cfg)
        self.loads = rb.femrhs(self.cfg)[0]
        middles = nodes[self.cfg["elem"] - 1, :2].mean(1)
        cell = np.ravel_multi_index(((middles + radius) * CELLS / (2 * radius)).astype(int).T, (CELLS, CELLS))
        self.to_mesh = sparse.csr_array(
            (np.ones(len(cell)), (np.arange(len(cell)), cell)), (len(cell), CELLS**2)
        )
        self.inside = np.hypot(*grid_points(data.prism.centres((CELLS, CELLS))).T) < radius

        source, sensor = self.pairs[:, 0].astype(int), self.pairs[:, 1].astype(int) - len(data.sources)
        counts, waves = data.dirichlet[source, :, sensor], np.exp(-1j * np.outer(data.times, FREQUENCIES))
        spectra = counts @ waves
        slopes = _split(waves[:, :, None] / spectra.T)  # (times, numbers, curves)
        covariance = np.einsum("tic,ct,tjc->cij", slopes, counts, slopes)
        self.whiten = np.linalg.inv(np.linalg.cholesky(covariance + 1e-8 * np.eye(covariance.shape[1])))
        self.curve, self.sources = (sensor, source), len(data.sources)
        self.start = self._linearised(np.zeros((2, CELLS**2)))
        self.target = self.start[0] * spectra / (empty[source, :, sensor] @ waves)

    def invert(self, solver: str, weight: float, scale: float) -> tuple[Array, Array]:
        """a and ln(D/D0) on the grid, by "Tikhonov" or "TV". The prior sees μa beside `scale` times ln D."""
        x, (spectra, jacobian), scales = np.zeros(2 * CELLS**2), self.start, np.repeat([1, scale], CELLS**2)
        for step in range(STEPS):
            if step:
                spectra, jacobian = self._linearised((x / scales).reshape(2, -1))
            jacobian = jacobian / scales
            residual = np.einsum("cij,cj->ci", self.whiten, _split(np.log(self.target / spectra))).ravel()
            data = residual + jacobian @ x
            if solver == "TV":
                # Its leading modes carry the same information, and make each iteration cheaper.
                left = np.linalg.eigh(jacobian @ jacobian.T)[1][:, -MODES:]
                # The images lie side by side, and its TV needs two layers at least.
                volume = (left.T @ jacobian / 2).T.reshape(2 * CELLS, CELLS, 1, -1).repeat(2, axis=2)
                options = {"maxit": 2000, "innerit": 5, "tol": 1e-7, "adjointtest": False}
                x = rb.regtv(volume, left.T @ data, weight, **options)[0].mean(2)
            else:
                x = rb.reginv(jacobian, data, weight)
            x = np.ravel(x) * np.tile(self.inside, 2)
        excess, log_ratio = (x / scales).reshape(2, CELLS, CELLS)
        return self.optics.coefficient_of(self.optics.absorption + excess), log_ratio

    def _linearised(self, images: Array) -> tuple[Array, Array]:
        cfg, (excess, log_ratio) = self.cfg, (self.to_mesh @ images.T).T
        # Its diffusivity is 1/3(μa + μs′), and the record's is 1/3μs′.
        absorption, total = (
            self.optics.absorption + excess,
            self.optics.reduced_scattering / np.exp(log_ratio),
        )
        cfg["prop"] = np.c_[absorption, total - absorption, 0 * total, 0 * total + 1.4]
        stiffness = np.zeros((len(total), 4, 4))
        stiffness[:, *np.triu_indices(4)] = stiffness[:, *np.triu_indices(4)[::-1]] = cfg["deldotdel"]
        stiffness /= 3 * total[:, None, None]
        spectra, rows, (sensor, source) = [], [], self.curve
        for frequency in FREQUENCIES:
            cfg["omega"] = 1e9 * frequency
            fields = rb.femsolve(rb.femlhs(cfg, cfg["deldotdel"]), self.loads, method="direct")[0]
            spectra.append(rb.femgetdet(fields, cfg, self.loads)[self.curve])
            by_absorption = rb.jac(self.pairs, fields, cfg["deldotdel"], cfg["elem"], cfg["evol"])[1]
            sources, sensors = np.split(fields[cfg["elem"] - 1], [self.sources], 2)
            by_diffusivity = -(sensors.swapaxes(1, 2) @ (stiffness @ sources))[:, sensor, source].T
            by_cell = np.hstack([x @ self.to_mesh * self.inside for x in (by_absorption, by_diffusivity)])
            rows.append(by_cell / spectra[-1][:, None])
        return np.stack(spectra, 1), (self.whiten @ _split(np.stack(rows, 1))).reshape(-1, images.size)


def _split(logs: Array) -> Array:
    """From frequencies, along axis 1, to the real and imaginary parts of the differences from ω = 0."""
    relative = logs[:, 1:] - logs[:, :1]
    return np.concatenate([relative.real, relative.imag], 1)


def _slab(radius: float, size: float) -> tuple[Array, Array, Array]:
    """Nodes, tetrahedra and the rim's triangles, of a disc of thickness 1."""
    rings = [np.zeros(1)]
    for r in np.linspace(0, radius, round(radius / size) + 1)[1:]:
        count = round(2 * np.pi * r / size)
        rings.append(r * np.exp(2j * np.pi * np.arange(count) / count))
    flat = np.concatenate(rings).view(float).reshape(-1, 2)
    (a, b, c), n = np.sort(Delaunay(flat).simplices).T, len(flat)
    tetrahedra = np.c_[a, b, c, c + n, a, b, b + n, c + n, a, a + n, b + n, c + n].reshape(-1, 4)
    edge = np.arange(n - len(rings[-1]), n)
    i, j = np.sort([edge, np.roll(edge, 1)], axis=0)
    nodes = np.c_[np.tile(flat, (2, 1)), np.repeat([0.0, 1.0], n)]
    return nodes, tetrahedra, np.c_[i, j, j + n, i, i + n, j + n].reshape(-1, 3)
