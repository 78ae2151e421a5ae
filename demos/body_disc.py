"""Tell an absorber from a scatterer in a disc of tissue, from simulated photon counts, in mm and ns.

python demos/body_disc.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import fem_gelfand as fg

BODY = Path(__file__).with_suffix(".geo")
RADIUS, TISSUE = 20.0, fg.Optics(absorption=0.01, reduced_scattering=1.0, refractive_index=1.4)
INCLUSIONS = (((8.0, 5.0), 4.5, 0.025, 1.0), ((-7.0, -6.0), 5.5, 0.01, 1.8))  # Centre, radius, μa and μs′.


def tissue() -> fg.Coefficient:
    x = RADIUS * (np.arange(-40, 40) + 0.5) / 40
    a, d = np.zeros((2, 80, 80))
    for (x1, x2), radius, absorption, scattering in INCLUSIONS:
        inside = np.hypot(x[:, None] - x1, x - x2) < radius
        a[inside], d[inside] = (
            TISSUE.coefficient_of(absorption),
            np.log(TISSUE.reduced_scattering / scattering),
        )
    return fg.Coefficient(a, np.full(2, -RADIUS), np.full(2, RADIUS), d=d, **TISSUE.medium())


def record(truth: fg.Coefficient, fibres: int) -> fg.Measurements:
    """Sources and sensors take turns around the rim, and each curve has a gain that nobody knows."""
    angles = np.pi * np.arange(2 * fibres) / fibres
    rim = RADIUS * np.c_[np.cos(angles), np.sin(angles)]
    return fg.simulate(
        truth,
        body=BODY,
        source=TISSUE.sources(rim[::2], inward=-rim[::2]),
        points=rim[1::2],
        times=0.025 * np.arange(1, 121),
        instrument=fg.Instrument(counts=1e6, gains=0.2),
    )


def main(folder: Path, fibres: int = 12) -> None:
    from mpi4py import MPI

    truth = tissue()
    result = fg.invert(record(truth, fibres), body=BODY).in_optics(TISSUE.refractive_index)
    result.save(folder, truth)

    x1, x2 = np.meshgrid(*result.axes, indexing="ij")
    if MPI.COMM_WORLD.rank == 0:
        for centre, radius, *true in INCLUSIONS:
            inside = np.hypot(x1 - centre[0], x2 - centre[1]) < radius
            for name, value in zip(("absorption", "reduced_scattering"), true, strict=True):
                found = getattr(result, name)[inside].mean()
                print(f"{name} around {centre}: {found:.3g} /mm; simulated {value}")
        print(*result.warnings, f"The picture is {folder / 'result.png'}", sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/body_disc"))
