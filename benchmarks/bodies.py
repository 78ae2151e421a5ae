"""The tables of docs/bodies.md.

python -m benchmarks.bodies disc
python -m benchmarks.bodies race                 # needs redbirdpy and iso2mesh on PYTHONPATH
python -m benchmarks.bodies phantom CLONE        # of github.com/andreafarina/SOLUS
python -m benchmarks.bodies wavelengths CLONE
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
from benchmarks.pages import DOCS, markdown, publish
from demos import body_solus as solus
from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.prism import grid_points

PAGE, DISC = DOCS / "bodies.md", Path(__file__).parent / "data" / "disc.geo"
CENTRE, VOLUME, REACH = np.array([0, 0, 10]), 1000, 15
"""Of the phantom's inclusion, in mm; and how far from the centre that is found a is integrated."""
RUNS = [(run, bound) for run in (1249, 1250, 1251, 1256, 1245) for bound in (0.0, None)] + [(1247, None)]
HELD_OUT = [(run, 0.0, wavelength) for wavelength in (830, 1030) for run in (1249, 1251, 1256)]
WEIGHTS = {"Tikhonov": (3e4, 1e5, 3e5), "TV": (40, 80, 160)}


def photons(count: float, seed: int) -> fg.Measurements:
    """Attenuators give every curve of the disc `count` photons, so its height says nothing."""
    exact = reference.measure("disc", noise=0)
    u = exact.dirichlet.clip(0).astype(float)
    counts = np.random.default_rng(seed).poisson(count * u / u.sum(1, keepdims=True))
    return replace(exact, dirichlet=counts, noise=None, noise_model="counts")


def disc_error(a: Array) -> float:
    truth = reference.truth("disc")
    return reference.score(truth, tuple(truth.prism.centres(a.shape)), a).error


def disc() -> str:
    case = reference.case("disc")
    u = fg.simulate(reference.truth("disc"), times=case["times"], body=DISC, quiet=True).dirichlet
    rows = [
        ("`simulate`: worst error over a curve's peak", f"{(abs(u - case['u']).max(1) / u.max(1)).max():.0e}")
    ]
    for count in 1e6, 1e4:
        errors = [disc_error(fg.invert(photons(count, seed), body=DISC, quiet=True).a) for seed in range(3)]
        rows.append((f"`invert`, {count:,.0f} photons a curve", ", ".join(f"{x:.2f}" for x in errors)))
    return markdown(["Run", "Error, by noise seed"], *rows)


def race() -> str:
    from benchmarks.redbird import Peer

    data, truth = photons(1e6, 0), reference.truth("disc")
    empty = fg.simulate(replace(truth, a=0 * truth.a), times=data.times, body=DISC, quiet=True).dirichlet
    start = time.process_time()
    error = disc_error(fg.invert(data, body=DISC, quiet=True).a)
    ours, start = time.process_time() - start, time.process_time()
    peer = Peer(data, empty, size=0.8)
    setup, rows = time.process_time() - start, [("fem-gelfand", "its own", f"{error:.2f}", "1")]
    for solver, weights in WEIGHTS.items():
        tried = []
        for weight in weights:
            start = time.process_time()
            tried.append((disc_error(peer.invert(solver, weight)), weight, time.process_time() - start))
            print(solver, tried[-1], flush=True)
        error, weight, seconds = min(tried)
        chosen = f"{weight:g}, the best of {', '.join(f'{x:g}' for x in weights)}"
        rows.append((f"redbirdpy, {solver}", chosen, f"{error:.2f}", f"{(setup + seconds) / ours:.1f}"))
    return markdown(["Code", "Weight of the prior", "Error", "CPU time of one run, over ours"], *rows)


def inclusion(result: fg.Result) -> tuple[float, Array, float]:
    """The extreme of a, the centre of the region around it that passes half of it, and ∫a near that."""
    a, x = result.a.ravel(), grid_points(result.axes)
    if not (peak := a[abs(a).argmax()]):
        return 0.0, np.full(3, np.nan), 0.0
    regions = ndimage.label(result.a / peak > 0.5)[0].ravel()
    centre = np.average(x, axis=0, weights=a * (regions == regions[abs(a).argmax()]))
    return peak, centre, np.mean(a * (np.linalg.norm(x - centre, axis=1) < REACH)) * result.prism.sides.prod()


def phantom_row(clone: Path, run: int, bound: float | None, wavelength: int = 670) -> list[Any]:
    data = solus.record(clone, run, wavelength)
    result = fg.invert(data, body=solus.BODY, bounds=(None, bound), quiet=True)
    peak, centre, integral = inclusion(result)
    row = [run, wavelength, "none" if bound is None else "a ≤ 0", f"{peak:.2f}"]
    row.append(f"({', '.join(f'{x:.1f}' for x in centre)})")
    if run == 1245:
        row += ["no inclusion", ""]
    else:
        bulk, inner = (solus.read_optics(clone, x, wavelength) for x in (solus.REFERENCES[run], run))
        true = VOLUME * bulk.coefficient_of(np.array(inner.absorption))
        row += [f"{np.linalg.norm(centre - CENTRE):.1f}", f"{integral / true:.0%}"]
    row.append("; ".join(x.split(",")[0].split(":")[0].rstrip(".") for x in result.warnings) or "none")
    if (run, bound, wavelength) == (1251, 0.0, 670):
        draw(result, fg.Optics.of(data, solus.REFRACTIVE_INDEX), centre)
    print(row, flush=True)
    return row


def draw(result: fg.Result, bulk: fg.Optics, centre: Array) -> None:
    """The absorption in two planes through the centre that was found, with the true cylinder."""
    figure, radius = Figure((9, 3), layout="constrained"), np.sqrt(VOLUME / (10 * np.pi))
    absorption, edges = bulk.absorption_of(result.a), result.prism.nodes(result.a.shape)
    outlines = Circle((0, 0), radius), Rectangle((-radius, 5), 2 * radius, 10)
    for axes, across, along, outline in zip(figure.subplots(1, 2), (2, 1), (1, 2), outlines, strict=True):
        index = abs(result.axes[across] - centre[across]).argmin()
        scale = {"cmap": "Blues", "vmin": bulk.absorption, "vmax": absorption.max()}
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
    parser.add_argument("table", choices=["disc", "race", "phantom", "wavelengths"])
    parser.add_argument("clone", type=Path, nargs="?", default="SOLUS")
    args = parser.parse_args()
    if args.table in ("disc", "race"):
        table = disc() if args.table == "disc" else race()
    else:
        header = ["Run", "nm", "Bound", "Extreme a, 1/ns", "Centre, mm", "Off by, mm", "∫a found", "Warnings"]
        runs: list[Any] = RUNS if args.table == "phantom" else HELD_OUT
        table = markdown(header, *(phantom_row(args.clone, *run) for run in runs))
    publish(PAGE, args.table, table)


if __name__ == "__main__":
    main()
