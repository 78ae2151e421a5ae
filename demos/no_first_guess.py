"""What convexification is for: plain Gauss-Newton fails from a = 0, and succeeds from stage 1.

    python demos/no_first_guess.py [PICTURE] [--small]

A disc of a = -150 delays a Ricker wavelet by more than half a period, so a fit of all frequencies at once
skips a cycle. Stage 1 needs no first guess, and its blurred image is near enough.

Raising the frequency in steps cures it too. `invert` does that, and the last column shows it from a = 0.
`--small` is a quick, coarse run.
"""

from argparse import ArgumentParser

import numpy as np
from mpi4py import MPI
from scipy.sparse.linalg import lsqr

import fem_gelfand as fg

parser = ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="out/no_first_guess.png")
parser.add_argument("--small", action="store_true")
arguments = parser.parse_args()
cells, gaps, steps = (10, 6, 4) if arguments.small else (16, 19, 12)


def gauss_newton(misfit, a):
    """With six LSQR iterations a step and a backtracking line search. It has no prior and no bounds."""
    for _ in range(steps):
        residual = misfit.residual(a)
        step = lsqr(misfit.jacobian(a), -residual, iter_lim=6)[0].reshape(a.shape)
        trials = (a + step / 2**k for k in range(6))
        better = next((x for x in trials if size(misfit, x) < np.linalg.norm(residual)), None)
        if better is None:
            break
        a = better
    return a


def size(misfit, a):
    try:
        return np.linalg.norm(misfit.residual(a))
    except fg.ConvergenceError:
        return np.inf


x = (np.arange(80) + 0.5) / 80 - 0.5
truth = fg.Coefficient(-150.0 * (np.hypot(x[:, None], x) < 0.35), lower=(1, 1), upper=(2, 2))
t = np.linspace(-0.3, 0.3, 121)
ricker = fg.Instrument(
    response_times=t + 0.3, response=(1 - (t / 0.05) ** 2) * np.exp(-((t / 0.05) ** 2) / 2)
)
sampling = {"points": truth.prism.boundary_nodes([gaps] * 2), "times": np.linspace(0, 6, 601)[1:]}
data = fg.simulate(truth, kind="wave", noise=0.01, seed=0, instrument=ricker, **sampling)

grid = fg.Refinement(cells=cells)
first = fg.invert(data, refine=False, refinement=grid).a
with fg.Misfit(data, cells=cells) as misfit:
    results = {
        "Gauss-Newton from 0": fg.Result(misfit.axes, gauss_newton(misfit, 0 * first), None),
        "Gauss-Newton from stage 1": fg.Result(misfit.axes, gauss_newton(misfit, first), first),
        "Rising frequency, from 0": fg.invert(data, start=0 * first, refinement=grid),
    }

if MPI.COMM_WORLD.rank == 0:
    fg.compare(truth, results, arguments.picture)
    for name, result in results.items():
        print(f"{name}: error {result.error(truth):.2f}")
    print(f"The picture is {arguments.picture}")
