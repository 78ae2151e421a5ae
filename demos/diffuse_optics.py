"""Find an absorber in tissue from simulated time-resolved light, in millimetres and picoseconds.

The fluence obeys u_t = DΔu - v μ_a(x) u, so `background` is -v μ_a of the healthy tissue and
a = -v δμ_a. The tissue and the source are uniform along x3, which makes the problem 2-D.

    python demos/diffuse_optics.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import fem_gelfand as fg

SPEED = 0.2998 / 1.4  # mm/ps, at refractive index 1.4
SCATTERING, ABSORPTION, EXCESS = 1.0, 0.005, 0.01  # μ_s', μ_a and δμ_a, in 1/mm
DIFFUSIVITY = SPEED / (3 * SCATTERING)  # mm²/ps
LOWER, UPPER, SOURCE = np.array([0.0, 0.0]), np.array([30.0, 24.0]), np.array([-10.0, 12.0])
CENTRE, RADIUS = (18.0, 9.0), 4.0


def absorber() -> fg.Coefficient:
    x1, x2 = np.meshgrid(0.25 * (np.arange(120) + 0.5), 0.25 * (np.arange(96) + 0.5), indexing="ij")
    inside = np.hypot(x1 - CENTRE[0], x2 - CENTRE[1]) < RADIUS
    return fg.Coefficient(-SPEED * EXCESS * inside, LOWER, UPPER)


def record(truth: fg.Coefficient) -> fg.Measurements:
    """What an instrument might save: 32 fibres, one of them broken, and neither noise nor strength stated."""
    along, across = np.linspace(0, 30, 10), np.linspace(0, 24, 8)[1:-1]
    fibres = np.array([(x, y) for x in along for y in (0, 24)] + [(x, y) for x in (0, 30) for y in across])
    times = np.arange(10.0, 6001.0, 10.0)
    medium = {"diffusivity": DIFFUSIVITY, "background": -SPEED * ABSORPTION}
    counts = (
        3e9 * fg.simulate(truth, source=SOURCE, points=fibres, times=times, noise=0.01, **medium).dirichlet
    )
    counts += np.random.default_rng(1).normal(0, 2.0, counts.shape)
    counts[:, 7] = 0
    return fg.Measurements("heat", LOWER, UPPER, SOURCE, fibres, times, counts, **medium)


def main(folder: Path) -> None:
    from mpi4py import MPI

    truth = absorber()
    record(truth).save(folder / "tissue.csv")

    # From here on, only the file is used. An absorber makes a negative, hence the bound.
    result = fg.invert(fg.load(folder / "tissue.csv"), bounds=(None, 0.0), fit_amplitude=True)
    result.save(folder, truth)

    excess = -result.a / SPEED
    centre = [np.average(x, weights=excess) for x in np.meshgrid(*result.axes, indexing="ij")]
    integral = excess.mean() * np.prod(UPPER - LOWER)
    if MPI.COMM_WORLD.rank == 0:
        print(f"Centre: ({centre[0]:.1f}, {centre[1]:.1f}) mm; simulated {CENTRE}")
        print(f"Integrated excess absorption: {integral:.3f} mm; simulated {EXCESS * np.pi * RADIUS**2:.3f}")
        print(f"Largest excess absorption: {excess.max():.4f} /mm; simulated {EXCESS}")
        print(*result.warnings, f"The picture is {folder / 'result.png'}", sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/diffuse_optics"))
