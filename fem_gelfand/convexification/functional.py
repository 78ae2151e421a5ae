"""The Carleman-weighted functional of stage 1, its gradient and its Gauss-Newton Hessian."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.convexification.boundary import BoundaryData
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.convexification.residual import WeakResidual
from fem_gelfand.fem.krylov import Product
from fem_gelfand.fem.line import Line
from fem_gelfand.fem.slabs import Slabs, to_petsc
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.runtime.parallel import total


class Functional:
    """J(z) = ½ ∫ φ ⟨(N(z) - a)²⟩ dx + ½ ν ∫ φ ⟨(∂z/∂n - flux)²⟩ ds + ½ α ∫ |∇a|² dx, with a = ⟨N(z)⟩.

    ⟨·⟩ is the weighted mean over the time levels, φ the Carleman weight, and a = 0 on the boundary. The
    unknowns are z at the interior nodes, (nodes of `slabs`, levels); the Dirichlet data fix the rest.
    Every method is collective.

    Attributes:
        alpha: α, which may be changed between minimisations.
        carleman: φ times the volume of a cell, at the owned interior nodes.
        lines: The grid's axes; `laplacian` is the Kronecker sum of their interior `diffusion`.
    """

    def __init__(
        self,
        boundary: BoundaryData,
        levels: Levels,
        carleman_exponent: float,
        alpha: float,
        neumann_weight: float,
        comm: MPI.Comm,
    ) -> None:
        self.boundary, self.levels, self.alpha, self.comm = boundary, levels, alpha, comm
        axes = boundary.surface.axes
        self.lines = [Line.shared(x, 1) for x in axes]
        self.slabs = slabs = Slabs(comm, [len(x) - 2 for x in axes])
        self._residual = residual = WeakResidual(boundary, levels, comm)
        steps = np.array([x[1] - x[0] for x in axes])
        self.volume = steps.prod()
        phi = np.exp(2 * carleman_exponent * (np.linspace(1, 2, len(axes[0])) ** 2 - 4))
        self.carleman = self.volume * np.repeat(phi[1:-1][slabs.planes], slabs.size // slabs.shape[0])

        number = boundary.surface.number[tuple(residual.index.T)]
        inside = np.flatnonzero(number < 0)
        self._fixed = boundary.z[number] * (number >= 0)[:, None]
        # At a node of a face, the weak residual is the mismatch of the flux times the node's area.
        self._faces = np.flatnonzero((number >= 0) & boundary.known[number])
        index = residual.index[self._faces]
        area = self.volume / steps[(index % [len(x) - 1 for x in axes] == 0).argmax(1)]
        self._face_scale = np.sqrt(neumann_weight * np.outer(phi[index[:, 0]] / area, levels.weights))

        columns = np.ravel_multi_index(tuple(residual.index[inside].T - 1), slabs.shape)
        places = sparse.csr_array((np.ones(len(inside)), (inside, columns)), (len(number), slabs.size))
        count = len(levels.times)
        self._sizes = (slabs.local_size * count, slabs.size * count)
        self._place = Product(to_petsc(sparse.kron(places, np.eye(count), "csr"), self._sizes, comm))
        self._laplacian_rows = slabs.kronecker_sum([line.diffusion[1:-1, 1:-1] for line in self.lines])
        self._laplacian = Product(to_petsc(self._laplacian_rows, (slabs.local_size, slabs.size), comm))

    def vector(self, values: Array) -> PETSc.Vec:
        """A new vector of unknowns."""
        x = PETSc.Vec().createMPI(self._sizes, comm=self.comm)
        x.array_w[:] = values.ravel()
        return x

    def __call__(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        """J, with its derivative written into `gradient`."""
        z, weights = self._field(x), self.levels.weights
        weak = self._residual(z)
        n = self._interior(weak) / self.volume
        a = n @ weights
        roughness = self.alpha * self.volume * self._laplacian(a[None])[0]
        variation = self.carleman[:, None] * (n - a[:, None]) * weights
        mismatch = self._face_scale * weak[self._faces]
        value = (variation * (n - a[:, None])).sum() + (mismatch**2).sum() + roughness @ a

        multiplier = self._spread((variation + np.outer(roughness, weights)) / self.volume)
        multiplier[self._faces] = self._face_scale * mismatch
        gradient.array_w[:] = self._interior(self._residual.transposed(z, multiplier)).ravel()
        return self.comm.allreduce(float(value)) / 2

    def coefficient(self, x: PETSc.Vec) -> Array:
        """a on all nodes of the grid, on every rank."""
        a = np.zeros(self.slabs.shape)
        mean = self._interior(self._residual(self._field(x))) @ self.levels.weights / self.volume
        a[self.slabs.planes] = mean.reshape(self.slabs.local_shape)
        return np.pad(total(self.comm, a), 1)

    def linearised(self, x: PETSc.Vec) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The derivatives of N at the interior nodes, and of the weighted mismatch of the flux."""
        rows, count = self._residual.jacobian(self._field(x)), len(self.levels.times)
        columns, place = (rows.shape[0], rows.shape[1]), self._place.matrix
        faces = (self._faces[:, None] * count + np.arange(count)).ravel()
        weak = to_petsc(rows / self.volume, columns, self.comm)
        flux = to_petsc(rows[faces] * self._face_scale.reshape(-1, 1), columns, self.comm)
        with temporaries() as keep:
            return keep(weak).ptap(place), keep(flux).matMult(place)

    def hessian(self, x: PETSc.Vec) -> PETSc.Mat:
        """The Gauss-Newton Hessian. The variance is written as ⟨N²⟩ - a², which keeps the products sparse."""
        w, slabs = self.levels.weights, self.slabs
        phi = sparse.diags_array(self.carleman, offsets=slabs.first, shape=self._laplacian_rows.shape)
        of_a = self.alpha * self.volume * self._laplacian_rows - phi
        mean = sparse.kron(sparse.eye_array(slabs.local_size, slabs.size, k=slabs.first), w[None], "csr")
        with temporaries() as keep:
            n, mismatch = map(keep, self.linearised(x))
            a = keep(keep(to_petsc(mean, self._sizes, self.comm)).matMult(n))
            weighted = keep(keep(to_petsc(of_a, (slabs.local_size, slabs.size), self.comm)).matMult(a))
            hessian = a.transposeMatMult(weighted)
            n.diagonalScale(keep(self.vector(np.sqrt(np.outer(self.carleman, w)))))
            for root in (n, mismatch):
                hessian.axpy(
                    1.0, keep(root.transposeMatMult(root)), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
                )
        return hessian

    def destroy(self) -> None:
        self._place.destroy()
        self._laplacian.destroy()

    def _field(self, x: PETSc.Vec) -> Array:
        return self._fixed + self._spread(x.array_r)

    def _spread(self, interior: Array) -> Array:
        """From the slabs' interior nodes to all nodes of DOLFINx."""
        return self._place(interior.reshape(1, -1)).reshape(self._fixed.shape)

    def _interior(self, everywhere: Array) -> Array:
        """The transpose of `_spread`."""
        return self._place(everywhere.reshape(1, -1), transpose=True).reshape(-1, len(self.levels.times))
