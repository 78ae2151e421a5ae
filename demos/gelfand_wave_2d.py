"""One letter from heat traces and from wave traces, at the same noise.

    python demos/gelfand_wave_2d.py [PICTURE]

Heat smooths the letter's holes away; waves keep them. Each kind of data comes from a solver other than
the one that inverts it.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure
from mpi4py import MPI

import fem_gelfand as fg

NOISE = 0.01

truth = fg.letter("B", value=2.0)
fields = {"True a": truth.a}
for kind in ("heat", "wave"):
    data = fg.simulate(truth, kind=kind, noise=NOISE, seed=0)
    fields[f"From {kind} data, {NOISE:.0%} noise"] = fg.invert(data, bounds=(0.0, None)).a

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    extent = truth.lower[0], truth.upper[0], truth.lower[1], truth.upper[1]
    highest = max(a.max() for a in fields.values())
    for panel, (title, a) in zip(panels, fields.items(), strict=True):
        image = panel.imshow(a.T, origin="lower", extent=extent, cmap="Reds", vmin=0, vmax=highest)
        panel.set(title=title, xlabel="x₁", xticks=[1, 1.5, 2], yticks=[1, 1.5, 2])
    panels[0].set_ylabel("x₂")
    figure.colorbar(image, ax=panels, label="a")
    picture = Path(sys.argv[1] if len(sys.argv) > 1 else "out/gelfand_wave_2d.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=100)
    print(f"The picture is {picture}")
