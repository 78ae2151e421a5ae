"""Find two absorbers in a disc of tissue from simulated photon counts, in millimetres and nanoseconds.

python demos/body_disc.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import fem_gelfand as fg

BODY = Path(__file__).with_suffix(".geo")
RADIUS, TISSUE = 20.0, fg.Optics(absorption=0.01, reduced_scattering=1.0, refractive_index=1.4)
ABSORBERS = (((8.0, 5.0), 4.5, 0.025), ((-7.0, -6.0), 5.5, 0.018))  # Centre, radius and μa.


def tissue() -> fg.Coefficient:
    x = RADIUS * (np.arange(-40, 40) + 0.5) / 40
    absorption = np.full((80, 80), TISSUE.absorption)
    for (x1, x2), radius, value in ABSORBERS:
        absorption[np.hypot(x[:, None] - x1, x - x2) < radius] = value
    return fg.Coefficient(TISSUE.coefficient_of(absorption), np.full(2, -RADIUS), np.full(2, RADIUS))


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
        instrument=fg.Instrument(counts=1e7, gains=0.2),
        diffusivity=TISSUE.medium()["diffusivity"],
        background=TISSUE.medium()["background"],
        leakage=TISSUE.medium()["leakage"],
    )


def main(folder: Path, fibres: int = 12) -> None:
    from mpi4py import MPI

    truth = tissue()
    result = fg.invert(record(truth, fibres), body=BODY)
    result.save(folder, truth)

    absorption = TISSUE.absorption_of(result.a)
    x1, x2 = np.meshgrid(*result.axes, indexing="ij")
    if MPI.COMM_WORLD.rank == 0:
        for centre, radius, value in ABSORBERS:
            found = absorption[np.hypot(x1 - centre[0], x2 - centre[1]) < radius].mean()
            print(f"Absorption around {centre}: {found:.4f} /mm; simulated {value}")
        print(*result.warnings, f"The picture is {folder / 'result.png'}", sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/body_disc"))
