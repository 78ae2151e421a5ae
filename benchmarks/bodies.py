"""The tables and pictures of bodies, in docs/accuracy.md.

python -m benchmarks.bodies discs
python -m benchmarks.bodies race              # needs redbirdpy and iso2mesh on PYTHONPATH
python -m benchmarks.bodies phantom [CLONE]   # of github.com/andreafarina/SOLUS
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from scipy import ndimage

import fem_gelfand as fg
from benchmarks import reference
from benchmarks.error_bars import cell_means, held, tiles
from benchmarks.pages import DOCS, Rows, markdown, publish
from demos import body_solus as solus
from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.prism import grid_points

DATA, SEEDS = Path(__file__).parent / "data", range(3)
MEDIUM = ("diffusivity", "background")
CENTRE, VOLUME, REACH = np.array([0, 0, 10]), 1000, 15
"""Of the phantom's inclusion, in mm; and how far from the centre that is found a is integrated."""
RUNS = [(run, 670) for run in (1251, 1250, 1256, 1249, 1253, 1245)] + [(1250, 830)]
WEIGHTS = {
    "Tikhonov": [(3e4, 0.03), (1e5, 0.03), (1e5, 0.015)],
    "TV": [(80, 0.03), (160, 0.03), (320, 0.03), (160, 0.06), (320, 0.06)],
}
"""The peer's weights, each with the factor on ln D beside μa."""


def record(name: str, light: str, seed: int) -> fg.Measurements:
    """The user knows no gain, and of layers only their mean medium.

    Args:
        light: "modulated" at 100 MHz or "steady", with a reference and 0.3% of noise; or photons a curve.
    """
    case, rng = reference.case(name), np.random.default_rng(seed)
    stated: dict[str, Any] = {key: case[key] for key in reference.STATED}
    stated |= {key: case[key].mean() for key in MEDIUM}
    if light not in ("modulated", "steady"):
        u = case["u"].clip(0).astype(float)
        counts = rng.poisson(float(light) * u / u.sum(1, keepdims=True))
        return fg.Measurements("heat", times=case["times"], dirichlet=counts, noise_model="counts", **stated)

    def normal(*shape: int) -> Array:
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if light == "modulated" else 0)

    which = [int(light == "modulated")]
    gains = np.exp(0.3 * (normal(len(case["source"]), 1, 1) + normal(len(case["points"]))))
    for key, exact in ("dirichlet", case["spectrum"]), ("reference", case["plain_spectrum"]):
        u = exact[:, which] if light == "modulated" else exact[:, which].real
        stated[key] = gains * u * (1 + 0.003 * normal(*u.shape))
    return fg.Measurements(
        "heat",
        times=None,
        frequencies=case["spectrum_at"][which],
        noise=0.003,
        noise_model="gaussian",
        **stated,
    )


def error(image: Array, true: Array) -> float:
    means = cell_means(true, image.shape)
    return float(np.linalg.norm(image - means) / np.linalg.norm(means))


def log_ratio(result: fg.Result, diffusivity: float) -> Array:
    assert result.diffusivity is not None and result.body is not None
    return np.log(result.diffusivity / diffusivity) * result.body.inside


def discs() -> Rows:
    yield (
        "Case",
        "Light",
        "Error of a",
        "of ln(D/D0)",
        "Worst error of a region's D, b",
        "Intervals held: tiles; regions",
        "Warned",
    )
    lights = [("disc", x) for x in ("1e6", "1e4", "modulated", "steady")]
    for name, light in *lights, ("disc_two", "1e6"), ("disc_layers", "1e6"):
        case, runs = reference.case(name), []
        for seed in SEEDS:
            body = DATA / ("disc_layers.geo" if name == "disc_layers" else "disc.geo")
            result = fg.invert(record(name, light, seed), body=body, quiet=True)
            regions, true = result.summary["regions"].values(), cell_means(case["a"], result.a.shape)
            off = [abs([x[key] for x in regions] / case[key] - 1).max() for key in MEDIUM]
            flat = result.summary["refinement"]["weights"].get("diffusivity") is None
            second = error(log_ratio(result, case["diffusivity"]), case["d"]) if "d" in case else flat
            assert result.body is not None
            inner = [x * result.body.inside for x in tiles(true.shape)]
            share = np.mean([held(result, true, x) for x in inner])
            ends = np.array([[x[f"{key}_interval"] for x in regions] for key in MEDIUM])
            values = np.reshape([case[key] for key in MEDIUM], (2, -1))
            inside = np.mean((ends[..., 0] <= values) & (values <= ends[..., 1]))
            runs.append((error(result.a, case["a"]), second, *off, share, inside, bool(result.warnings)))
        (a, second, *_, share, inside, warned), (_, _, D, b, *_) = np.mean(runs, 0), np.max(runs, 0)
        words = light if light.isalpha() else f"{float(light):,.0f} photons"
        shown = f"{second:.2f}" if "d" in case else f"flat in {second * len(runs):.0f} of {len(runs)}"
        yield (
            f"`{name}`",
            words,
            f"{a:.2f}",
            shown,
            f"{D:.1%}, {b:.1%}",
            f"{share:.0%}; {inside:.0%}",
            round(warned * len(runs)),
        )


def race() -> Rows:
    from benchmarks.redbird import Peer

    case, truth, body = reference.case("disc_two"), reference.truth("disc_two"), DATA / "disc.geo"
    data = record("disc_two", "1e6", 0)
    empty = fg.simulate(replace(truth, a=0 * truth.a), times=data.times, body=body, quiet=True).dirichlet
    start = time.process_time()
    result = fg.invert(data, body=body, quiet=True)
    ours, start = time.process_time() - start, time.process_time()
    peer = Peer(data, empty, size=0.8)
    setup = time.process_time() - start

    def errors(a: Array, d: Array) -> list[str]:
        return [f"{error(a, case['a']):.2f}", f"{error(d, case['d']):.2f}"]

    yield "Code", "Weight; factor on ln D", "Error of a", "of ln(D/D0)", "CPU time, over ours"
    yield "fem-gelfand", "its own", *errors(result.a, log_ratio(result, truth.diffusivity)), 1
    for solver, choices in WEIGHTS.items():
        for weight, scale in choices:
            start = time.process_time()
            found = errors(*peer.invert(solver, weight, scale))
            seconds = setup + time.process_time() - start
            yield f"redbirdpy, {solver}", f"{weight:g}; {scale:g}", *found, f"{seconds / ours:.1f}"


def extreme(result: fg.Result, image: Array) -> tuple[float, Array, Array]:
    """Its value, the centre of the region around it that passes half of it, and weights for ∫ near that."""
    values, x = image.ravel(), grid_points(result.axes)
    if not (peak := values[abs(values).argmax()]):
        return 0.0, np.full(3, np.inf), 0 * image
    regions = ndimage.label(image / peak > 0.5)[0].ravel()
    centre = np.average(x, axis=0, weights=values * (regions == regions[abs(values).argmax()]))
    near = np.linalg.norm(x - centre, axis=1) < REACH
    return peak, centre, near.reshape(image.shape) * result.prism.sides.prod() / image.size


def phantom(clone: Path) -> Rows:
    yield (
        "Run",
        "nm",
        "Extreme a, 1/ns; off by, mm",
        "∫a over the true one",
        "Extreme D/D0; off by, mm",
        "Features",
        "Warnings",
        "CPU seconds",
    )
    for run, wavelength in RUNS:
        data, start = solus.record(clone, run, wavelength), time.process_time()
        result = fg.invert(data, body=solus.BODY, quiet=True)
        seconds = round(time.process_time() - start)
        (region,) = result.summary["regions"].values()
        (peak, centre, weights), (log_peak, place, _) = (
            extreme(result, x) for x in (result.a, log_ratio(result, region["diffusivity"]).round(6))
        )
        a, D = (
            f"{value:.2g}; {np.linalg.norm(x - CENTRE):.1f}" if np.isfinite(x).all() else "flat"
            for value, x in ((peak, centre), (np.exp(log_peak), place))
        )
        integral = ""
        if peak and run not in (1245, 1253):
            bulk, inner = (solus.read_optics(clone, x, wavelength) for x in (solus.REFERENCES[run], run))
            true = VOLUME * bulk.coefficient_of(inner.absorption)
            low, high = sorted(np.divide(result.interval(weights), true))
            integral = f"{np.vdot(weights, result.a) / true:.2f} ({low:.2f} to {high:.2f})"
        features = ", ".join(x["image"].replace("diffusivity", "D") for x in result.summary["features"])
        warnings = "; ".join(x.split(",")[0].split(":")[0].rstrip(".") for x in result.warnings)
        if (run, wavelength) == RUNS[0]:
            draw(result.in_optics(solus.REFRACTIVE_INDEX), centre)
        yield run, wavelength, a, integral, D, features or "none", warnings or "none", seconds


def draw(result: fg.Result, centre: Array) -> None:
    """The absorption in two planes through the centre that was found, with the true cylinder."""
    figure, radius = Figure((9, 3), layout="constrained"), np.sqrt(VOLUME / (10 * np.pi))
    absorption, edges = result.absorption, result.prism.nodes(result.a.shape)
    assert absorption is not None
    outlines = Circle((0, 0), radius), Rectangle((-radius, 5), 2 * radius, 10)
    for axes, across, along, outline in zip(figure.subplots(1, 2), (2, 1), (1, 2), outlines, strict=True):
        index = abs(result.axes[across] - centre[across]).argmin()
        scale = {"cmap": "Blues", "vmin": absorption.min(), "vmax": absorption.max()}
        image = axes.pcolormesh(edges[0], edges[along], absorption.take(index, across).T, **scale)
        outline.set(fill=False, edgecolor="tab:red", linestyle="--")
        axes.add_patch(outline)
        axes.plot(*solus.FIBRES[:, [0, along]].T, "k.", clip_on=False)
        axes.set(aspect=1, xlabel="x1, mm", ylabel=f"x{along + 1}, mm")
        axes.set_title(f"x{across + 1} = {result.axes[across][index]:.1f} mm")
    figure.colorbar(image, ax=figure.axes, label="μa, 1/mm")
    figure.savefig(DOCS / "images" / "body_solus.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=["discs", "race", "phantom"])
    parser.add_argument("clone", type=Path, nargs="?", default="SOLUS")
    args, rows = parser.parse_args(), []
    for row in {"discs": discs, "race": race, "phantom": lambda: phantom(args.clone)}[args.table]():
        rows.append(row)
        print(*row, sep="\t", flush=True)
    publish(DOCS / "accuracy.md", f"body-{args.table}", markdown(*rows))


if __name__ == "__main__":
    main()
