"""Writes the tables of docs/error-bars.md: python -m benchmarks.error_bars [TABLE ...]

`sampler` needs CUQIpy.
"""

from itertools import product

import numpy as np

import fem_gelfand as fg
from benchmarks import reference
from benchmarks.experiments import experiment
from benchmarks.pages import Rows, renew
from fem_gelfand.base.arrays import Array

EXPERIMENTS, EMPTY, TILES = range(40), range(100, 120), 5
DRAWS, BURN_IN = 2000, 100


def tiles(shape: tuple[int, ...]) -> list[Array]:
    """The indicator of each tile."""
    found = []
    for index in product(*(np.array_split(np.arange(count), TILES) for count in shape)):
        found.append(np.zeros(shape))
        found[-1][np.ix_(*index)] = 1
    return found


def cell_means(values: Array, shape: tuple[int, ...]) -> Array:
    """Over the cells of another grid on the same prism."""
    for axis, (old, new) in enumerate(zip(values.shape, shape, strict=True)):
        edges = np.linspace(0, old, new + 1)[:, None]
        overlaps = np.diff((edges - np.arange(old)).clip(0, 1), axis=0) * new / old
        values = np.moveaxis(np.tensordot(overlaps, values, (1, axis)), 0, axis)
    return values


def held(result: fg.Result, true: Array, weights: Array) -> bool:
    low, high = result.interval(weights)
    return low <= np.vdot(weights, true) <= high


def random() -> Rows:
    """On experiments that played no part in the choice of any constant."""
    runs = []
    for seed in EXPERIMENTS:
        case = experiment(seed)
        result = fg.invert(case.data, bounds=case.bounds, quiet=True)
        true = cell_means(case.truth.a, result.a.shape)
        inclusion, error = np.sign(true) * (abs(true) > abs(true).max() / 2), np.linalg.norm(result.a - true)
        runs.append(
            (
                result.error(case.truth),
                bool(result.warnings),
                np.mean([held(result, true, tile) for tile in tiles(true.shape)]),
                held(result, true, inclusion),
                held(result, true, np.ones(true.shape)),
                np.linalg.norm(result.a_std) / error,
                abs(np.log2(result.summary["predicted_error"] * np.linalg.norm(true) / error)) < 1,
            )
        )
        print(f"experiment {seed}:", *np.round(runs[-1], 2), *result.warnings, flush=True)
    errors, warned, tiled, inclusions, integrals, ratios, predicted = np.transpose(runs)
    yield f"Over {len(runs)} experiments", "Found"
    yield "Error of a: least, median, greatest", _percentiles(errors, 0, 50, 100)
    yield "Runs with a warning", int(warned.sum())
    yield f"Intervals that hold the truth: means over {TILES} × {TILES} tiles", f"{tiled.mean():.0%}"
    yield "the mean over the true inclusion", f"{inclusions.mean():.0%}"
    yield "the whole integral", f"{integrals.mean():.0%}"
    yield (
        "Norm of `a_std` over that of the error: 10th, 50th, 90th percentile",
        _percentiles(ratios, 10, 50, 90),
    )
    yield "`predicted_error` within a factor of two", f"{predicted.mean():.0%}"
    listed = [fg.invert(experiment(seed, True).data, quiet=True).summary["features"] for seed in EMPTY]
    yield f"Of {len(EMPTY)} more with a = 0, those with a feature", sum(map(bool, listed))


def sampler() -> Rows:
    """With a Gaussian prior the posterior is defined, and a Langevin chain (MALA) can draw from it."""
    import cuqi

    data, cells = reference.measure("A2", 0.05), 5
    result = fg.invert(data, prior="smooth", refinement=fg.Refinement(cells=cells), quiet=True)
    weight, estimate = result.summary["refinement"]["weight"], result.a.ravel()
    unit = np.eye(estimate.size).reshape(-1, *result.a.shape)
    padded = np.pad(unit, [(0, 0), (1, 1), (1, 1)])
    steps = data.prism.sides / result.a.shape
    slopes = np.hstack([np.diff(padded, axis=i + 1).reshape(len(unit), -1) / h for i, h in enumerate(steps)])
    precision = weight * steps.prod() * slopes @ slopes.T
    with fg.Misfit(data, cells=cells, like=result) as misfit:
        # A linear change of variables speeds the chain, and leaves its distribution as it is.
        jacobian = misfit.jacobian(estimate) @ np.eye(estimate.size)
        root = np.linalg.cholesky(np.linalg.inv(jacobian.T @ jacobian + precision))

        def log_density(x: Array) -> float:
            a = estimate + root @ x
            return -((misfit.residual(a) ** 2).sum() + a @ precision @ a) / 2

        def gradient(x: Array) -> Array:
            a = estimate + root @ x
            return -root.T @ (misfit.jacobian(a).T @ misfit.residual(a) + precision @ a)

        np.random.seed(0)  # noqa: NPY002
        target = cuqi.distribution.UserDefinedDistribution(estimate.size, log_density, gradient)
        chain = cuqi.sampler.MALA(target, initial_point=np.ones(estimate.size), scale=0.9)
        draws = root @ chain.sample(DRAWS + BURN_IN).get_samples().burnthin(BURN_IN).samples
    yield "Cells", "Draws", "`a_std` over the sampler's: least, median, greatest"
    yield estimate.size, DRAWS, _percentiles(result.a_std.ravel() / draws.std(1), 0, 50, 100)


def _percentiles(values: Array, *percents: float) -> str:
    return ", ".join(f"{x:.2f}" for x in np.percentile(values, percents))


if __name__ == "__main__":
    renew("error-bars.md", {"random": random, "sampler": sampler})
