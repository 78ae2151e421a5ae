"""Image dielectric cylinders from the microwaves that the Institut Fresnel measured.

The records are those of Belkebir and Saillard, Inverse Problems 17 (2001), and of Geffrin, Sabouroux and
Eyraud, Inverse Problems 21 (2005). They are not ours to pass on, so this reads your own copies, from
http://www.fresnel.fr/3Ddatabase/database.php or from the folder FresnelData of github.com/TUDsun/CC-CSI:

    python demos/fresnel.py twodielTM_8f.txt FoamDielExtTM.txt [-o FOLDER]

Only the files with TM in their names are of a scalar wave, and metal cannot be imaged as a speed.
"""

import argparse
import re
from pathlib import Path

import numpy as np

import fem_gelfand as fg

LIGHT = 299.792458  # In mm/ns, so frequencies are in GHz.
SETUPS = {72: (720.0, 760.0, 75.0), 360: (1670.0, 1670.0, 85.0)}
"""By the sensors' places on their circle: the radii of sources and sensors, and half the prism's side."""
FOAM, PLASTIC, ROD = (40, 1.45), (15.5, 3.0), (15, 3.0)
TARGETS = {
    "twodiel": [(-2, 45, *ROD), (-12, -44, *ROD)],
    "diel": [(0, 30, *ROD)],
    "FoamDielExt": [(0, 0, *FOAM), (-55.5, 0, *PLASTIC)],
    "FoamDielInt": [(0, 0, *FOAM), (-5, 0, *PLASTIC)],
    "FoamTwinDiel": [(0, 0, *FOAM), (-5, 0, *PLASTIC), (-55.5, 0, *PLASTIC)],
}
"""Each cylinder's x1, x2, radius and ε. Its place is known to a few millimetres only."""


def read_rows(path: Path) -> np.ndarray:
    """(rows, 7): source, sensor, frequency, and the two parts of the field with the target and without it."""
    if not path.is_file():
        raise fg.InputError(f"{path}: There is no such file.")
    rows = []
    for number, line in enumerate(path.read_text("utf-8-sig", "replace").splitlines(), 1):
        try:
            row = [float(word) for word in line.split()]
        except ValueError:
            row = []
        if len(row) == 7:
            rows.append(row)
        elif rows and line.strip(" \t\x1a") and not line.lstrip().startswith("#"):  # Others are a header.
            raise fg.InputError(f"{path}: Line {number} does not hold seven numbers. Is the file cut short?")
    table = np.reshape(rows, (-1, 7))
    if (
        not rows
        or (table[:, :2] % 1 != 0).any()
        or table[:, :2].min() < 1
        or table[:, :2].max() > max(SETUPS)
    ):
        raise fg.InputError(f"{path}: This is not one of the Institut Fresnel's files of 2-D targets.")
    return table


def record(path: Path) -> fg.Measurements:
    """One of the authors' text files, with or without a header, in mm and ns, with nothing cleaned."""
    if re.search(r"TE(_|$)", path.stem):
        raise fg.InputError(f"{path}: The field of a TE file is no scalar wave. Give the TM file.")
    rows = read_rows(path)
    source, sensor = rows[:, :2].T.astype(int) - 1
    frequencies, frequency = np.unique(rows[:, 2], return_inverse=True)
    sources, sensors = source.max() + 1, min(count for count in SETUPS if count > sensor.max())
    fields = np.full((2, sources, len(frequencies), sensors), np.nan, complex)
    fields[:, source, frequency, sensor] = (rows[:, 3::2] + 1j * rows[:, 4::2]).T
    source_radius, sensor_radius, half = SETUPS[sensors]
    return fg.Measurements(
        "wave",
        np.full(2, -half),
        np.full(2, half),
        circle(sources, source_radius),
        circle(sensors, sensor_radius),
        frequencies=frequencies,
        dirichlet=fields[0],
        reference=fields[1],
        speed=LIGHT,
    )


def circle(count: int, radius: float) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def draw(results: dict[str, fg.Result], path: Path) -> None:
    """The permittivity ε = (c0/c)² on one scale, with the stated outlines."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle

    figure = Figure(figsize=(3.3 * len(results) + 0.9, 3.5), layout="constrained", dpi=100)
    images = {name: (LIGHT / x.speed) ** 2 for name, x in results.items() if x.speed is not None}
    low, high = min(x.min() for x in images.values()), max(x.max() for x in images.values())
    panels = figure.subplots(1, len(results), squeeze=False)[0]
    for axes, (name, permittivity) in zip(panels, images.items(), strict=True):
        shown = axes.pcolormesh(*results[name].axes, permittivity.T, vmin=low, vmax=high, cmap="magma_r")
        cylinders = TARGETS.get(name.partition("TM")[0], [])
        for x1, x2, radius, _ in cylinders:
            axes.add_patch(Circle((x1, x2), radius, fill=False, color="tab:cyan", linestyle="--"))
        stated = " and ".join(f"{x:g}" for x in sorted({x[3] for x in cylinders}))
        axes.set_title(name + f"; stated ε = {stated}" * bool(stated), fontsize=9)
        axes.set(aspect="equal", xlabel="x₁ (mm)")
    panels[0].set_ylabel("x₂ (mm)")
    figure.colorbar(shown, ax=panels, label="ε", shrink=0.85)
    figure.savefig(path)


def main() -> None:
    from mpi4py import MPI

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("-o", "--output", type=Path, default="out/fresnel")
    args = parser.parse_args()
    try:
        records = {path.stem: record(path) for path in args.files}
    except fg.InputError as error:
        parser.error(str(error))

    results = {}
    for name, data in records.items():
        results[name] = fg.invert(data, images=("speed",))
        results[name].save(args.output / name)
    if MPI.COMM_WORLD.rank == 0:
        draw(results, args.output / "fresnel.png")
        for name, result in results.items():
            print(*(f"{name}: {text}\n" for text in result.warnings), sep="", end="")
        print(f"The picture is {args.output / 'fresnel.png'}")


if __name__ == "__main__":
    main()
