"""Small bodies, and closed forms of the field in them."""

import numpy as np
import ufl
from mpi4py import MPI
from scipy import optimize, special

from fem_gelfand.fem.gmsh_session import gmsh_session
from fem_gelfand.forward.body_plan import Layout, Medium, plan
from fem_gelfand.problem.prism import Prism

# isort: split
# Only now: fem_gelfand has started MPI, which DOLFINx needs.
from dolfinx import fem, mesh

BOX = Prism(np.array([-1.0, -1.0]), np.array([1.0, 1.0]))
LEAKAGE = 3.0
EVEN = Medium(1.0, 0.0, LEAKAGE)
LAYERS = """Disk(1) = {0, 0, 0, 0.6}; Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{2}; Delete;}{Surface{1};}; Coherence;
Physical Surface("core", 4) = {1}; Physical Surface("shell", 7) = {3};"""
DISC = "Disk(1) = {0, 0, 0, 1};"


def ring(count, radius, turn=0.0):
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return radius * np.c_[np.cos(angles), np.sin(angles)]


SOURCES, POINTS = ring(3, 0.9), ring(3, 1.0, 0.5)


def geometry(folder, text=DISC, name="body.geo"):
    path = folder / name
    path.write_text(f'SetFactory("OpenCASCADE");\n{text}\n')
    return path


def exported(folder, name, text=DISC, size=0.3, dim=2):
    with gmsh_session() as gmsh:
        gmsh.merge(str(geometry(folder, text)))
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(folder / name))
    return folder / name


def written(path, text):
    path.write_text(text)
    return path


def grid(count=4, dim=2):
    """The nodes and the simplices of the square or the cube from -1 to 1."""
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    made = create(MPI.COMM_SELF, [[-1] * dim, [1] * dim], [count] * dim).geometry
    return made.x[:, :dim].copy(), made.dofmaps[0].copy()


def centres(body):
    """Of its cells, in the user's coordinates."""
    x = body.mesh.geometry.x[body.mesh.geometry.dofmaps[0], : len(body.origin)]
    return body.origin + body.length * x.mean(1)


def volume(body, label=None):
    dx = ufl.dx(domain=body.mesh, subdomain_data=body.cell_tags(), degree=4)
    form = fem.form(1 * (dx if label is None else dx(label)))
    return fem.assemble_scalar(form) * body.length ** len(body.origin)


def planned(
    body, sources=SOURCES, points=POINTS, box=BOX, comm=MPI.COMM_SELF, scale=1.0, medium=EVEN, **axis
):
    """By default at unit diffusivity, for times from 0.05 to 1."""
    every = np.ones((len(sources), len(points)), bool)
    return plan(body, Layout(box, sources, points, every, (0.05, 1.0), **axis), medium, comm, scale)


def _roots(function, last=30):
    x = np.linspace(1e-3, last, 600)
    return [optimize.brentq(function, x[i], x[i + 1]) for i in np.flatnonzero(np.diff(function(x) > 0))]


def in_disc(sources, points, times):
    """(S, T, P) in the unit disc, by Bessel's series."""
    (r, theta), (rho, phi) = ((np.hypot(*x.T), np.arctan2(*x.T)) for x in (sources, points))
    u = 0
    for m in range(20):
        for k in _roots(lambda k, m=m: k * special.jvp(m, k) + LEAKAGE * special.jv(m, k), 22):
            norm = np.pi / (1 + (m > 0)) * (1 + (LEAKAGE**2 - m**2) / k**2) * special.jv(m, k) ** 2
            shapes = np.outer(special.jv(m, k * r), special.jv(m, k * rho)) * np.cos(
                m * (theta[:, None] - phi)
            )
            u = u + shapes[:, None] / norm * np.exp(-(k**2) * times)[:, None]
    return u


def spectrum_in_layers(sources, points, s, diffusivity=(1, 1), background=(0, 0)):
    """(S, P): the Laplace transform at s in `LAYERS`, from the shell to the rim, by Bessel's series."""
    (r, theta), (_, phi) = ((np.hypot(*x.T), np.arctan2(*x.T)) for x in (sources, points))
    (inner, k), (core, D) = np.sqrt((s - np.array(background, complex)) / diffusivity), diffusivity
    u = 0
    for m in range(110):
        slope = core * inner * special.ivp(m, 0.6 * inner) / special.iv(m, 0.6 * inner) / (D * k)
        echo = (special.ivp(m, 0.6 * k) - slope * special.iv(m, 0.6 * k)) / (
            slope * special.kv(m, 0.6 * k) - special.kvp(m, 0.6 * k)
        )
        at_source, at_rim = (special.iv(m, k * x) + echo * special.kv(m, k * x) for x in (r, 1))
        flux = D * k * (special.ivp(m, k) + echo * special.kvp(m, k)) + LEAKAGE * at_rim
        u = u + (1 + (m > 0)) * (at_source / flux)[:, None] * np.cos(m * (theta[:, None] - phi))
    return u / (2 * np.pi)


def in_cube(sources, points, times):
    """(S, T, P) in the unit square or cube: a product of one series an axis."""
    k = np.array(_roots(lambda k: (LEAKAGE**2 - k**2) * np.sin(k) + 2 * LEAKAGE * k * np.cos(k)))
    left, right = (
        k * np.cos(k * x[..., None]) + LEAKAGE * np.sin(k * x[..., None]) for x in (sources, points)
    )
    decay = np.exp(-np.outer(times, k**2)) * 2 / (k**2 + LEAKAGE**2 + 2 * LEAKAGE)
    return np.einsum("sik,tk,pik->stpi", left, decay, right).prod(-1)
