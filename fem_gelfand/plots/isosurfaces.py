"""Isosurfaces by PyVista, in a process of their own: without OpenGL, VTK may crash or freeze.

Run as a script, this file is that process, so it imports nothing from the package.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

PIXELS = 480
SECONDS = 60.0


class RenderError(RuntimeError):
    """PyVista drew nothing. The message says why, in a few words."""


@dataclass(frozen=True, eq=False)
class Scene:
    """Cell values (n1, n2, n3) between two corners, and the levels (k,) to draw in RGB colours (k, 3).

    `body` is empty, or its vertices, its triangles, its sources and its sensors.
    """

    values: NDArray[Any]
    lower: NDArray[Any]
    upper: NDArray[Any]
    levels: NDArray[Any]
    colours: NDArray[Any]
    body: tuple[NDArray[Any], ...] = ()


class Renderer:
    """The process. It loads PyVista while the caller prepares the scenes, and ends with the `with` block."""

    def __enter__(self) -> Self:
        self._stack, self._failure = ExitStack(), ""
        try:
            # Scenes and images pass through a file, since VTK may print to the standard streams.
            self._file = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self._process = subprocess.Popen(
                [sys.executable, "-P", __file__, str(self._file.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                pass_fds=[self._file.fileno()],
            )
            self._stack.enter_context(self._process)
            self._stack.callback(self._process.kill)
        except OSError as error:
            self._failure = str(error)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def render(self, scenes: Sequence[Scene]) -> list[NDArray[Any]]:
        """One RGB image for each scene, or RenderError. It can be called once."""
        if self._failure:
            raise RenderError(self._failure)
        try:
            _store(self._file.fileno(), list(map(asdict, scenes)))
            self._process.communicate(timeout=SECONDS)
            if self._process.returncode:
                raise RenderError(f"it ended with status {self._process.returncode}")
            images: list[NDArray[Any]] = _load(self._file.fileno())
        except subprocess.TimeoutExpired as error:
            raise RenderError(f"it did not finish in {SECONDS:g} s") from error
        except OSError as error:
            raise RenderError(str(error)) from error
        if any(np.ptp(image) == 0 for image in images):
            raise RenderError("its image is blank")
        return images


def _store(descriptor: int, value: object) -> None:
    os.lseek(descriptor, 0, os.SEEK_SET)
    with open(descriptor, "wb", closefd=False) as stream:
        pickle.dump(value, stream)


def _load(descriptor: int) -> Any:
    os.lseek(descriptor, 0, os.SEEK_SET)
    with open(descriptor, "rb", closefd=False) as stream:
        return pickle.load(stream)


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
    plotter.view_vector((0.28, -1, 0.2), viewup=(0, 0, 1))
    plotter.camera.zoom(1.2)
    if scene.body:  # After the camera is set, since the body may be far larger than the box.
        vertices, triangles, sources, sensors = scene.body
        unit = (scene.upper - scene.lower).max()
        shell = pyvista.PolyData.from_regular_faces((vertices - scene.lower) / unit, triangles)
        plotter.add_mesh(shell, color="tan", opacity=0.15, reset_camera=False)
        for points, colour in ((sources, "gold"), (sensors, "steelblue")):
            if len(points):
                plotter.add_points(
                    (points - scene.lower) / unit, color=colour, point_size=7, reset_camera=False
                )
        plotter.reset_camera_clipping_range()
    plotter.render()
    return plotter.screenshot()


def _main(descriptor: int) -> None:
    import pyvista

    plotter = pyvista.Plotter(off_screen=True, window_size=[PIXELS, PIXELS])
    plotter.set_background("white")
    plotter.add_axes(xlabel="x1", ylabel="x2", zlabel="x3", color="black", viewport=(0, 0, 0.27, 0.27))
    sys.stdin.read()  # It is closed when the scenes are ready.
    _store(descriptor, [np.array(_draw(plotter, Scene(**scene))) for scene in _load(descriptor)])
    os._exit(0)  # Unloading VTK takes as long as drawing.


if __name__ == "__main__":
    _main(int(sys.argv[1]))
