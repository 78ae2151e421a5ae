"""One axis of the wave solver's mesh: spectral elements with a perfectly matched layer at each end."""

import basix
import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.forms import compiled
from fem_gelfand.fem.line import Line, nodal_quadrature

DEGREE = 4
ATTENUATION = 6.0
"""∫σ dx across a layer: a wave that crosses it twice returns exp(-12) times weaker."""


class Axis:
    """Equal elements between `lower` and `upper`, one more beyond each, and then `layer` absorbing ones.

    The flux g = S_x lives in a discontinuous space, and the force w = g_x in the space of S:

        ∫ g v dx = ∫ S_x v dx,      ∫ w q dx = -∫ g q_x dx.

    Both mass matrices are diagonal under nodal quadrature.

    Attributes:
        line: The space of S.
        gradient, divergence: The sparse matrices from S to g and from g to w.
        flux_damping, node_damping: σ where g and w live.
    """

    def __init__(self, lower: float, upper: float, elements: int, layer: int) -> None:
        h, extra = (upper - lower) / elements, layer + 1
        breaks = lower + h * np.arange(-extra, elements + extra + 1)
        self.line = Line(breaks, DEGREE)

        domain = mesh.create_interval(MPI.COMM_SELF, len(breaks) - 1, (breaks[0], breaks[-1]))
        lobatto = basix.LagrangeVariant.gll_warped
        V = fem.functionspace(domain, ("Lagrange", DEGREE))
        W = fem.functionspace(domain, basix.ufl.element("DG", "interval", DEGREE, lagrange_variant=lobatto))
        S, v = ufl.TrialFunction(V), ufl.TestFunction(W)
        dx = ufl.dx(metadata=nodal_quadrature(DEGREE))
        coupling = fem.assemble_matrix(compiled(S.dx(0) * v * dx)).to_dense()
        flux_mass = fem.assemble_vector(compiled(v * dx)).array.copy()

        nodes, fluxes = (space.tabulate_dof_coordinates()[:, 0] for space in (V, W))
        rows = np.argsort(fluxes)
        coupling = coupling[np.ix_(rows, np.argsort(nodes))]
        self.gradient = sp.csr_array(coupling / flux_mass[rows, None])
        self.divergence = sp.csr_array(-coupling.T / self.line.mass[:, None])

        def damping(x: Array) -> Array:
            thickness = layer * h
            depth = np.maximum(np.maximum(lower - x, x - upper) - h, 0) / thickness
            return 3 * ATTENUATION / thickness * depth**2

        self.flux_damping, self.node_damping = damping(fluxes[rows]), damping(self.line.nodes)

    def largest_eigenvalue(self) -> float:
        """Of -d²/dx²: it limits the time step."""
        return float(np.linalg.eigvals(self.line.diffusion).real.max())


def node_count(elements: int, layer: int) -> int:
    """The number of unknowns of an `Axis`, without building it."""
    return (elements + 2 * layer + 2) * DEGREE + 1
