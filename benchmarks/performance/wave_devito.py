"""The 2-D wave inversion as a user of Devito would write it. `wave_peer` runs it in Devito's own environment.

S_tt = ΔS + a(S + U0) has finite differences of order 8 on the centres of a's cells, on a grid so wide that
nothing returns from its edge in time. The gradient comes from the adjoint equation, and L-BFGS-B minimises.

    python benchmarks/performance/wave_devito.py JOB.npz
"""

import json
import sys
import time
from contextlib import suppress
from typing import Any

import numpy as np
from devito import (
    Eq,
    Function,
    Grid,
    Inc,
    Operator,
    PrecomputedSparseTimeFunction,
    SubDomain,
    TimeFunction,
    configuration,
)
from scipy import optimize

Array = Any


class Misfit:
    """Half the squared misfit and its gradient, by the cell values of a."""

    def __init__(self, job: dict[str, Array]) -> None:
        self.job, (steps, *cells) = job, job["incident"].shape
        h, dt = float(job["cell"]), float(job["step"])
        pad = int(job["reach"] / h)

        class Prism(SubDomain):
            name = "prism"

            def define(self, dimensions: Any) -> dict[Any, Any]:
                return dict.fromkeys(dimensions, ("middle", pad, pad))

        shape = tuple(n + 2 * pad for n in cells)
        origin, extent = tuple(job["lower"] + h / 2 - pad * h), tuple(h * (n - 1) for n in shape)
        grid = Grid(shape, extent, origin)
        prism = Prism(grid=grid)
        self.a, self.gradient = (Function(name=name, grid=grid, space_order=0) for name in ("a", "gradient"))
        self.inside = (slice(pad, -pad),) * 2
        self.fields = S, V = [
            TimeFunction(name=name, grid=grid, time_order=2, space_order=8) for name in "SV"
        ]
        # Only the prism's waves are kept for all times.
        U0, U = (TimeFunction(name=name, grid=prism, save=steps, space_order=0) for name in ("U0", "U"))
        U0.data[:] = job["incident"]
        # Devito's own interpolation errs by a per cent, so the sensors get Lagrange's weights.
        places, near = (job["points"] - origin) / h, np.arange(-2, 4)
        x = (places % 1)[..., None]
        powers = np.where(
            job["slopes"][:, None, None] & np.array([[True], [False]]),
            (near + 2) * x ** abs(near + 1) / h,
            x ** (near + 2),
        )
        self.sensors = PrecomputedSparseTimeFunction(
            name="sensors",
            grid=grid,
            npoint=len(places),
            nt=steps,
            r=len(near),
            gridpoints=places.astype(np.int32),
            interpolation_coeffs=powers @ np.linalg.inv(np.vander(near, increasing=True)),
        )
        forward = [
            Eq(S.forward, 2 * S - S.backward + dt**2 * S.laplace),
            Eq(U, S + U0, subdomain=prism),
            Eq(S.forward, S.forward + dt**2 * self.a * U, subdomain=prism),
        ]
        adjoint = [
            Eq(V.backward, 2 * V - V.forward + dt**2 * V.laplace),
            Eq(V.backward, V.backward + dt**2 * self.a * V, subdomain=prism),
            Inc(self.gradient, dt**2 * V * U, subdomain=prism),
        ]
        self.forward = Operator(forward + self.sensors.interpolate(S), subs=grid.spacing_map)
        self.adjoint = Operator(
            adjoint + self.sensors.inject(V.backward, self.sensors), subs=grid.spacing_map
        )
        self.steps = {"time_m": 1, "time_M": steps - 2}

    def __call__(self, a: Array) -> tuple[float, Array]:
        job = self.job
        self.a.data[self.inside] = a.reshape(job["incident"].shape[1:])
        for function in (*self.fields, self.gradient, self.sensors):
            function.data[:] = 0
        self.forward.apply(**self.steps)
        traces = job["means"] @ np.asarray(self.sensors.data).T
        residual = (job["weights"] @ traces[..., None])[..., 0] - job["data"]
        self.sensors.data[:] = (residual[:, None] @ job["weights"])[:, 0].T @ job["means"]
        self.adjoint.apply(**self.steps)
        return float((residual**2).sum(dtype=float)) / 2, np.array(
            self.gradient.data[self.inside], float
        ).ravel()


def variation(a: Array, smoothing: float) -> tuple[float, Array]:
    """The smoothed sum of the jumps of a, those to the zero outside too, and its gradient."""
    padded = np.pad(a, 1)
    jumps = np.stack([padded[1:, 1:] - padded[:-1, 1:], padded[1:, 1:] - padded[1:, :-1]])
    sizes = np.sqrt((jumps**2).sum(0) + smoothing**2)
    first, second = jumps / sizes
    return sizes.sum(), first[:-1, :-1] - first[1:, :-1] + second[:-1, :-1] - second[:-1, 1:]


def race(job: dict[str, Array]) -> dict[str, float]:
    """From a = 0 until the job's error or time is reached. Only the optimiser's own time counts."""
    misfit, truth, strength = Misfit(job), job["truth"], job["weight"] * job["cell"]
    direction = np.random.default_rng(0).random(truth.size)
    ahead, behind = (misfit(x * direction)[0] for x in (1.02, 0.98))
    # A race means nothing unless the peer has a true gradient, and a model that fits the data.
    np.testing.assert_allclose((ahead - behind) / 0.04, misfit(direction)[1] @ direction, rtol=2e-3)
    np.testing.assert_array_less(2 * misfit(truth)[0] / job["data"].size, 1.5)
    report = {"seconds": 0.0, "error": 1.0, "evaluations": 0}
    last = time.process_time()

    def objective(a: Array) -> tuple[float, Array]:
        nonlocal last
        (value, gradient), (penalty, slope) = misfit(a), variation(a.reshape(truth.shape), job["smoothing"])
        report["seconds"] += time.process_time() - last
        error = float(np.linalg.norm(a - truth.ravel()) / np.linalg.norm(truth))
        report.update(error=min(report["error"], error), evaluations=report["evaluations"] + 1)
        if error <= job["near"]:
            report.setdefault("near", report["seconds"])
        if report["evaluations"] % 200 == 0:
            print(f"{report['seconds']:.0f} s: error {report['error']:.3f}", file=sys.stderr)
        if report["error"] <= job["error"] or report["seconds"] >= job["seconds"]:
            raise TimeoutError
        last = time.process_time()
        return value + strength * penalty, gradient + strength * slope.ravel()

    options = {"maxcor": int(job["memory"]), "ftol": 0, "gtol": 0}
    a, bounds = 0 * direction, optimize.Bounds(0, np.inf)
    with suppress(TimeoutError):
        while True:  # A line search may fail in single precision, and a fresh start then goes on.
            a = optimize.minimize(objective, a, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return report


if __name__ == "__main__":
    configuration["log-level"] = "WARNING"
    print(json.dumps(race(dict(np.load(sys.argv[1])))))
