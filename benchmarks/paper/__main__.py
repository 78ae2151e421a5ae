"""Run the paper's experiments: `python -m benchmarks.paper [NAME ...]`. Finished runs are skipped."""

import argparse
import shutil
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from benchmarks.paper import consistency, convergence, estimates, forward, numerical, readings, stability
from benchmarks.paper.bench import Bench
from benchmarks.reference import ROOT

EXPERIMENTS = {
    "consistency": consistency.consistency,
    "forward": forward.forward,
    "readings": readings.readings,
    "time-steps": numerical.time_steps,
    "epsilon": numerical.epsilon,
    "lambda": numerical.carleman_weight,
    "noise": numerical.noise,
    "contrast": numerical.contrast,
    "3d": numerical.solids,
    "gradient": numerical.gradient,
    "asymptotics": estimates.asymptotics,
    "carleman": estimates.carleman,
    "convexity": convergence.convexity,
    "stability": stability.stability,
    "starts": convergence.far_starts,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(EXPERIMENTS)}"
    )
    parser.add_argument("-o", "--output", type=Path, help="write here, and not to out/paper and docs/")
    parser.add_argument("--small", action="store_true", help="coarse and quick; leaves docs/ alone")
    parser.add_argument(
        "--refresh",
        choices=["regular", "printed"],
        action="append",
        default=[],
        help="first forget all finished runs of our scheme, or of the paper's scheme and forward set-up",
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(f"There is no experiment {unknown[0]}. Choose from: {', '.join(EXPERIMENTS)}.")
    if MPI.COMM_WORLD.size > 1:
        parser.error("The experiments run on one rank. Start them without mpirun.")
    folder = (options.output or ROOT / "out" / "paper") / ("small" if options.small else "")
    bench = Bench(folder, None if options.small or options.output else ROOT / "docs", options.small)
    for group in options.refresh:
        shutil.rmtree(folder / "runs" / group, ignore_errors=True)
    for name in options.names or EXPERIMENTS:
        EXPERIMENTS[name](bench)
    print(f"The tables and pictures are in {folder}" + (", and in docs/paper.md." if bench.docs else "."))


if __name__ == "__main__":
    main()
