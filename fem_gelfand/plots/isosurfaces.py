"""Isosurfaces by PyVista, in a process of their own: without OpenGL, VTK may crash or freeze.

Run as a script, this file is that process, so it imports nothing from the package.
"""

import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

PIXELS = 480
SECONDS = 60.0


class RenderError(RuntimeError):
    """PyVista drew nothing. The message says why, in a few words."""


@dataclass(frozen=True, eq=False)
class Scene:
    """Cell values (n1, n2, n3) between two corners, and the levels (k,) to draw in RGB colours (k, 3)."""

    values: NDArray[Any]
    lower: NDArray[Any]
    upper: NDArray[Any]
    levels: NDArray[Any]
    colours: NDArray[Any]


def render(scenes: Sequence[Scene]) -> list[NDArray[Any]]:
    """One RGB image for each scene, or RenderError."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            files = [Path(folder) / f"{i}.npz" for i in range(len(scenes))]
            for file, scene in zip(files, scenes, strict=True):
                np.savez(file, **asdict(scene))
            command = [sys.executable, "-P", __file__, *map(str, files)]
            subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=SECONDS, check=True
            )
            images = [np.load(file.with_suffix(".npy")) for file in files]
    except subprocess.TimeoutExpired as error:
        raise RenderError(f"it did not finish in {SECONDS:g} s") from error
    except subprocess.CalledProcessError as error:
        raise RenderError(f"it ended with status {error.returncode}") from error
    except OSError as error:
        raise RenderError(str(error)) from error
    if any(np.ptp(image) == 0 for image in images):
        raise RenderError("its image is blank")
    return images


def _draw(plotter: Any, scene: Scene) -> NDArray[Any]:
    import pyvista

    # In units of the longest side, since VTK works in single precision.
    sides = (scene.upper - scene.lower) / (scene.upper - scene.lower).max()
    spacing = sides / scene.values.shape
    # The coefficient is zero outside the prism: a layer of zeros closes the surfaces there.
    values = np.pad(np.nan_to_num(scene.values, posinf=0, neginf=0), 1)
    grid = pyvista.ImageData(dimensions=values.shape, spacing=spacing, origin=-spacing / 2)
    grid["a"] = values.ravel(order="F")
    plotter.clear_actors()
    for level, colour in zip(scene.levels, scene.colours, strict=True):
        surface = grid.contour([level], scalars="a")
        if surface.n_points:
            plotter.add_mesh(surface, color=tuple(colour), smooth_shading=True, ambient=0.15)
    box = pyvista.Box([end for side in sides for end in (0, side)])
    plotter.add_mesh(box.outline(), color="grey", line_width=2)
    plotter.view_vector((0.45, -1, 0.3), viewup=(0, 0, 1))
    plotter.camera.zoom(1.1)
    plotter.render()
    return plotter.screenshot()


def _main(files: Sequence[str]) -> None:
    import pyvista

    plotter = pyvista.Plotter(off_screen=True, window_size=[PIXELS, PIXELS])
    plotter.set_background("white")
    plotter.add_axes(xlabel="x1", ylabel="x2", zlabel="x3", color="black", viewport=(0, 0, 0.27, 0.27))
    for file in map(Path, files):
        with np.load(file) as arrays:
            np.save(file.with_suffix(".npy"), _draw(plotter, Scene(**arrays)))
    plotter.close()


if __name__ == "__main__":
    _main(sys.argv[1:])
