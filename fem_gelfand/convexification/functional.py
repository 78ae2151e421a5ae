"""The Carleman-weighted functional of stage 1 and its derivatives."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.convexification.boundary import BoundaryData
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.convexification.mismatch import FaceModes
from fem_gelfand.convexification.residual import WeakResidual
from fem_gelfand.fem.krylov import Product
from fem_gelfand.fem.line import Line
from fem_gelfand.fem.slabs import Slabs, to_petsc
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.runtime.parallel import total

STRICTEST = 200.0
"""The largest γ. The equation is exact and the data are not, so it outweighs them even where φ is least."""
CURVATURE = 10.0
"""The largest γz². Beyond, |∇z|² bends the narrow valley of J so much that the minimiser crawls."""


class Functional:
    """J(z) = ½ γ ∫ φ ⟨(N(z) - a)²⟩ dx + ½ ν ⟨‖∂z/∂n - flux‖²⟩ + ½ α ∫ |∇a|² dx, with a = ⟨N(z)⟩.

    Each source has its own z. ⟨·⟩ is the weighted mean over the sources and the time levels, φ the Carleman
    weight, ‖·‖ the norm of `mismatch`, and a = 0 on the boundary. The unknowns are z at the interior nodes;
    the Dirichlet data fix the rest. Every method is collective.

    Args:
        shares: (sources, levels): the weights of the mismatch, which add up to 1.

    Attributes:
        shape: Of this rank's unknowns: (sources, owned nodes of `slabs`, levels).
        weights: (sources, 1, levels): of the mean.
        alpha, strictness: α and γ, which may be changed between minimisations.
        lines: The grid's axes, measured from the prism's lower corner.
    """

    def __init__(
        self,
        boundaries: Sequence[BoundaryData],
        shares: Array,
        levels: Levels,
        carleman_exponent: float,
        alpha: float,
        neumann_weight: float,
        comm: MPI.Comm,
    ) -> None:
        self.boundaries, self.levels, self.alpha, self.comm = boundaries, levels, alpha, comm
        surface, count = boundaries[0].surface, len(levels.times)
        self.lines = [Line.shared(x - x[0], 1) for x in surface.axes]
        self.slabs = slabs = Slabs(comm, [len(x) - 2 for x in surface.axes])
        self.shape = len(boundaries), slabs.local_size, count
        self.weights = np.tile(levels.weights / len(boundaries), (len(boundaries), 1, 1))
        self._residual = residual = WeakResidual(boundaries, levels, comm)
        steps = np.array([x[1] - x[0] for x in surface.axes])
        self.volume = steps.prod()
        phi = np.exp(2 * carleman_exponent * (np.linspace(1, 2, len(surface.axes[0])) ** 2 - 4))
        size = np.abs([boundary.z for boundary in boundaries]).max(initial=1e-3)
        self.strictness = float(np.clip(CURVATURE / size**2, 1, STRICTEST))
        self._carleman = self.volume * np.repeat(phi[1:-1][slabs.planes], slabs.size // slabs.shape[0])

        number = surface.number[tuple(residual.index.T)]
        self._fixed = np.array([boundary.z[number] for boundary in boundaries]) * (number >= 0)[:, None]
        # At a node of a face, the weak residual is the mismatch of the flux times the node's area.
        known = np.array([boundary.known[number] for boundary in boundaries]) & (number >= 0)
        self._faces = np.flatnonzero(known.any(0))
        index = residual.index[self._faces]
        self.modes = FaceModes(surface, index, comm)
        area = self.volume / steps[(index % [len(x) - 1 for x in surface.axes] == 0).argmax(1)]
        on_faces = neumann_weight * known[:, self._faces] / area
        self._face_scale = np.sqrt(on_faces[:, :, None] * shares[:, None])

        inside = np.flatnonzero(number < 0)
        columns = np.ravel_multi_index(tuple(residual.index[inside].T - 1), slabs.shape)
        places = sparse.csr_array((np.ones(len(inside)), (inside, columns)), (len(number), slabs.size))
        self._sizes = (slabs.local_size * count, slabs.size * count)
        self._place = Product(to_petsc(sparse.kron(places, np.eye(count), "csr"), self._sizes, comm))
        laplacian = slabs.kronecker_sum([line.diffusion[1:-1, 1:-1] for line in self.lines])
        self._laplacian = Product(to_petsc(laplacian, (slabs.local_size, slabs.size), comm))

    @property
    def carleman(self) -> Array:
        """γφ times the volume of a cell, at the owned interior nodes."""
        return self.strictness * self._carleman

    def vector(self, values: Array) -> PETSc.Vec:
        """A new vector of unknowns."""
        x = PETSc.Vec().createMPI([self.shape[0] * size for size in self._sizes], comm=self.comm)
        x.array_w[:] = values.ravel()
        return x

    def __call__(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        """J, with its derivative written into `gradient`."""
        z = self._field(x)
        weak = self._weak(z)
        n = self._interior(weak) / self.volume
        a = (self.weights * n).sum((0, 2))
        roughness = self.alpha * self.volume * self._laplacian(a[None])[0]
        variation = self.carleman[:, None] * (n - a[:, None]) * self.weights
        mismatch = self.modes(self._face_scale * weak[:, self._faces])
        value = (variation * (n - a[:, None])).sum() + roughness @ a

        multiplier = self._spread((variation + roughness[:, None] * self.weights) / self.volume)
        multiplier[:, self._faces] = self._face_scale * self.modes.transposed(mismatch)
        back = np.array([self._residual.transposed(s, z[s], multiplier[s]) for s in range(len(z))])
        gradient.array_w[:] = self._interior(back).ravel()
        return (self.comm.allreduce(float(value)) + float((mismatch**2).sum())) / 2

    def coefficient(self, x: PETSc.Vec) -> Array:
        """a on all nodes of the grid, on every rank."""
        a = np.zeros(self.slabs.shape)
        mean = (self.weights * self._interior(self._weak(self._field(x)))).sum((0, 2)) / self.volume
        a[self.slabs.planes] = mean.reshape(self.slabs.local_shape)
        return np.pad(total(self.comm, a), 1)

    def linearised(self, x: PETSc.Vec, source: int) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The derivatives by one source's z of its N at the interior nodes, and of what `modes` is given."""
        z = self._fixed[source] + self._spread(x.array_r.reshape(self.shape)[source, None])[0]
        rows, count = self._residual.jacobian(source, z), len(self.levels.times)
        columns, place = (rows.shape[0], rows.shape[1]), self._place.matrix
        faces = (self._faces[:, None] * count + np.arange(count)).ravel()
        weak = to_petsc(rows / self.volume, columns, self.comm)
        flux = to_petsc(rows[faces] * self._face_scale[source].reshape(-1, 1), columns, self.comm)
        with temporaries() as keep:
            return keep(weak).ptap(place), keep(flux).matMult(place)

    def destroy(self) -> None:
        for item in (self._residual, self._place, self._laplacian):
            item.destroy()

    def _field(self, x: PETSc.Vec) -> Array:
        return self._fixed + self._spread(x.array_r.reshape(self.shape))

    def _weak(self, z: Array) -> Array:
        return np.array([self._residual(source, values) for source, values in enumerate(z)])

    def _spread(self, interior: Array) -> Array:
        """From the slabs' interior nodes to all nodes of DOLFINx."""
        count = len(interior)
        return self._place(interior.reshape(count, self._sizes[0])).reshape(count, *self._fixed.shape[1:])

    def _interior(self, everywhere: Array) -> Array:
        """The transpose of `_spread`."""
        return self._place(everywhere.reshape(len(everywhere), -1), transpose=True).reshape(self.shape)
