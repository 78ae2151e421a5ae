"""Find the inclusion in a silicone phantom, from photon counts that a laboratory measured.

The records were taken in February 2020 for the SOLUS project, and Andrea Farina publishes them. They are
not ours to pass on, so this reads your own clone:

    git clone https://github.com/andreafarina/SOLUS
    python demos/body_solus.py SOLUS [--run 1251] [--wavelength 670] [-o FOLDER]
"""

import argparse
import re
from pathlib import Path

import numpy as np

import fem_gelfand as fg

BODY = Path(__file__).with_suffix(".geo")
SESSION = Path("data/202002")
WAVELENGTHS = (635, 670, 830, 915, 940, 980, 1030, 1065)
REFERENCES = dict.fromkeys((1245, *range(1247, 1254)), 1246) | {1255: 1254, 1256: 1254}
"""For each run, the run on the same bulk without an inclusion."""
REFRACTIVE_INDEX, CHANNELS, CHANNEL_WIDTH = 1.41, 4096, 50 / 6 / 4096
FILE_HEADER, CURVE = 764, np.dtype([("header", "V204"), ("counts", "<u2", CHANNELS)])
FIBRES = np.array([(x1, x2, 0.0) for x2 in (10, -10) for x1 in (19.5, 6.5, -6.5, -19.5)])
LOWER, UPPER = np.array([-30.0, -24.0, 0.0]), np.array([30.0, 24.0, 30.0])
RING = np.array([7, 3, 2, 1, 0, 4, 5, 6])
"""A run takes each of these fibres as the sensor, and for each the following seven as the source."""


def read_curves(path: Path, count: int, wavelength: int) -> np.ndarray:
    """(count, CHANNELS): the histograms of one wavelength in a .DAT file."""
    size = FILE_HEADER + count * len(WAVELENGTHS) * CURVE.itemsize
    if not path.is_file() or path.stat().st_size != size:
        raise fg.InputError(
            f"{path} is missing or does not have {size:,} bytes. Give a whole clone of SOLUS."
        )
    counts = np.fromfile(path, CURVE, offset=FILE_HEADER)["counts"]
    return counts[WAVELENGTHS.index(wavelength) :: len(WAVELENGTHS)].astype(float)


def read_run(clone: Path, run: int, wavelength: int) -> np.ndarray:
    """(sources, CHANNELS, sensors). A fibre does not sense its own pulse, so those curves are NaN."""
    sources, sensors = np.concatenate([np.roll(RING, -i)[1:] for i in range(8)]), RING.repeat(7)
    counts = np.full((len(FIBRES), CHANNELS, len(FIBRES)), np.nan)
    counts[sources, :, sensors] = read_curves(
        clone / SESSION / f"Data/SOLm{run}.DAT", len(sources), wavelength
    )
    return counts


def read_optics(clone: Path, run: int, wavelength: int) -> fg.Optics:
    """Of a reference run's bulk, or of another run's inclusion, as the authors' script lists it in 1/cm."""
    script = clone / SESSION / "createExp.m"
    listed = rf"abs = \[([^]]*)\];\s*\S+sca = \[([^]]*)\];\s*N_\w+ = \[{run - 1000}\]"
    if not (found := script.is_file() and re.search(listed, script.read_text("latin-1"))):
        raise fg.InputError(f"{script} is missing or lacks run {run}. Give a whole clone of SOLUS.")
    absorption, scattering = (float(x.split()[WAVELENGTHS.index(wavelength)]) / 10 for x in found.groups())
    return fg.Optics(absorption, scattering, REFRACTIVE_INDEX)


def record(clone: Path, run: int, wavelength: int = 670) -> fg.Measurements:
    """A run with its reference run and the instrument's response, in mm and ns, with nothing cleaned."""
    counts, reference = (read_run(clone, x, wavelength) for x in (run, REFERENCES[run]))
    bulk, times = read_optics(clone, REFERENCES[run], wavelength), CHANNEL_WIDTH * (np.arange(CHANNELS) + 0.5)
    return fg.Measurements(
        "heat",
        LOWER,
        UPPER,
        bulk.sources(FIBRES, inward=np.array([0, 0, 1])),
        FIBRES,
        times,
        counts,
        noise_model="counts",
        reference=reference,
        response_times=times,
        response=read_curves(clone / SESSION / "Data/SOLs0211.DAT", 1, wavelength)[0],
        **bulk.medium(),
    )


def main() -> None:
    from mpi4py import MPI

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clone", type=Path)
    parser.add_argument("--run", type=int, default=1251, choices=REFERENCES)
    parser.add_argument("--wavelength", type=int, default=670, choices=WAVELENGTHS)
    parser.add_argument("-o", "--output", type=Path, default="out/body_solus")
    args = parser.parse_args()
    try:
        data = record(args.clone, args.run, args.wavelength)
    except fg.InputError as error:
        parser.error(str(error))

    result = fg.invert(data, body=BODY).in_optics(REFRACTIVE_INDEX)
    result.save(args.output)

    assert result.absorption is not None
    if MPI.COMM_WORLD.rank == 0:
        bulk = np.median(result.absorption)
        print(f"Greatest absorption: {result.absorption.max():.4f} /mm, in a bulk of {bulk:.4f} /mm")
        print(*result.warnings, f"The picture is {args.output / 'result.png'}", sep="\n")


if __name__ == "__main__":
    main()
