"""The result as a user gets it: saved, loaded, drawn, or handed to DOLFINx."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.io import folder as folders
from fem_gelfand.io.folder import AXES, IMAGES, MAPS
from fem_gelfand.optics import in_optics
from fem_gelfand.plots.isosurfaces import Renderer
from fem_gelfand.problem import checks
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.result import Outline, Reconstruction
from fem_gelfand.problem.score import score
from fem_gelfand.problem.settings import check_choice, check_count, check_number
from fem_gelfand.problem.uncertainty import Errors
from fem_gelfand.runtime.standby import standby

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from matplotlib.figure import Figure
    from mpi4py import MPI


@dataclass(frozen=True, eq=False)
class Result(Reconstruction):
    """The recovered coefficient in the user's units, with the attributes of `Reconstruction`."""

    @classmethod
    def of(cls, found: Reconstruction) -> "Result":
        return cls(**{field.name: getattr(found, field.name) for field in fields(Reconstruction)})

    def save(
        self,
        folder: str | Path,
        truth: Coefficient | None = None,
        comm: "MPI.Comm | None" = None,
        vector: str | None = None,
    ) -> None:
        """Write result.npz, summary.json, result.png and the files for ParaView. Call it on every rank.

        Args:
            truth: The simulated coefficient, to draw beside the result.
            comm: The communicator that `invert` was given, if any.
            vector: "pdf" or "svg", to write the picture in that format too.
        """
        if vector is not None:
            check_choice("vector", vector, *folders.VECTORS)
        save_result(self, folder, truth, comm, vector=vector)

    def plot(self, truth: Coefficient | None = None) -> "Figure":
        """The figure of result.png, which a notebook shows."""
        from fem_gelfand.plots.result import result_figure

        return result_figure(self, truth)

    def error(self, truth: Coefficient) -> float:
        """The relative L2 error of `a` on 40² or 20³ cell means of the truth. Zero everywhere scores 1."""
        return score(truth, self.axes, self.a).error

    def interval(self, weights: ArrayLike, level: float = 0.9, image: str = "a") -> tuple[float, float]:
        """(low, high): it holds the sum of `weights` times the true image with the probability `level`."""
        errors, values = self._errors_of(image), checks.finite("weights", weights)
        check_number("level", level, most=1)
        if values.shape != self.a.shape:
            raise InputError(
                f"`weights` has shape {values.shape}. Give one a cell, in the shape {self.a.shape}."
            )
        return errors.interval(getattr(self, image), values, level)

    def samples(self, count: int, seed: int = 0, image: str = "a") -> Array:
        """(count, *cells): images that the data allow, within the bounds."""
        check_count("count", count, 1)
        check_count("seed", seed, 0)
        return self._errors_of(image).samples(getattr(self, image), count, seed)

    def _errors_of(self, image: str) -> Errors:
        if self.errors and image not in self.errors:
            raise InputError(
                f"The image {image!r} was not fitted. This result has: {', '.join(self.errors)}."
            )
        if not self.errors:
            cause = "an earlier release made it" if "refinement" in self.summary else "stage 2 did not run"
            raise InputError(f"This result has no error bars, since {cause}. Invert again, with stage 2.")
        return self.errors[image]

    def in_optics(self, refractive_index: float = 1.4, light: float | None = None) -> "Result":
        """A body's result with `absorption` and `reduced_scattering`, which `save` writes and draws.

        Args:
            light: Its speed in a vacuum, in the data's units. By default the metric one that `leakage` shows.
        """
        return in_optics(self, refractive_index, light)

    def function(self, comm: "MPI.Comm | None" = None) -> "Function":
        """`a`, constant on each cell of a mesh of the prism, in the data's coordinates. Collective."""
        import_module("fem_gelfand.fem")  # It says how to get a missing DOLFINx.
        from dolfinx import fem, mesh
        from mpi4py import MPI

        prism, flat = self.prism, self.a.ndim == 2
        create, cell = (mesh.create_rectangle, "quadrilateral") if flat else (mesh.create_box, "hexahedron")
        grid = create(comm or MPI.COMM_WORLD, [prism.lower, prism.upper], self.a.shape, mesh.CellType[cell])
        space = fem.functionspace(grid, ("DG", 0))
        a = fem.Function(space, name="a")
        a.x.array[:] = Coefficient(self.a, prism.lower, prism.upper).at(space.tabulate_dof_coordinates())
        return a


def save_result(
    result: Reconstruction,
    folder: str | Path,
    truth: Coefficient | None = None,
    comm: "MPI.Comm | None" = None,
    draw: Callable[..., None] | None = None,
    vector: str | None = None,
) -> None:
    """`Result.save`, with a `draw` from `early_drawing`, which is ready by now. Collective."""
    from fem_gelfand.runtime.parallel import library_call, on_root

    def picture(path: Path) -> None:
        # What was started early draws once.
        (draw if draw and path.suffix == ".png" else _draw)(result, path, truth)

    summary = result.summary | {"converged": result.converged, "warnings": result.warnings}
    with library_call(comm) as own:
        on_root(own, lambda: folders.write(Path(folder), _arrays(result), summary, picture, vector))


@contextmanager
def early_drawing(dim: int, ranks: int) -> Iterator[Callable[..., None]]:
    """A `draw` for `save_result`, to be started on rank 0 before an inversion.

    In 2-D, Matplotlib loads on a spare core, if there is one. In 3-D, PyVista loads while Matplotlib does and
    the data are prepared, when the other ranks sleep. Any later, it would take a core from a rank, and all
    the others would wait for that one.
    """
    if dim == 2:
        with standby("fem_gelfand.plots.result", "draw_result", busy=ranks) as draw:
            yield draw
    else:
        with Renderer() as renderer:
            with suppress(Exception):  # `save_result` reports it, once the numbers are safe.
                import_module("fem_gelfand.plots.result")
            yield partial(_draw, renderer=renderer)


def _draw(
    result: Reconstruction, path: Path, truth: Coefficient | None, renderer: Renderer | None = None
) -> None:
    from fem_gelfand.plots.result import draw_result

    draw_result(result, path, truth, renderer)


def load_result(folder: str | Path) -> Result:
    """The result that any release saved in a folder. `summary` is all of summary.json.

    Raises:
        InputError: If the folder holds no result, or a damaged one.
    """
    arrays, summary = folders.read(Path(folder))
    try:
        return _result(arrays, summary)
    except InputError as error:
        raise InputError(f"{folder}: Its result.npz is damaged. {error}") from None


def _arrays(result: Reconstruction) -> dict[str, Array]:
    arrays: dict[str, Any] = dict(zip(AXES, result.axes, strict=False))
    arrays |= {key: getattr(result, key) for key in (*MAPS, "sources", "points")}
    arrays["gradient_norms"] = np.array(result.gradient_norms, float)
    for name, errors in result.errors.items():
        arrays |= {f"{name}_errors": errors.ensemble, f"{name}_bounds": errors.bounds}
    if body := result.body:
        arrays |= {"body_vertices": body.vertices, "body_facets": body.facets, "inside": body.inside}
    return {key: np.asarray(value) for key, value in arrays.items() if value is not None}


def _result(arrays: dict[str, Array], summary: dict[str, Any]) -> Result:
    axes = tuple(checks.vector(key, arrays[key]) for key in AXES if key in arrays)
    for key in (*MAPS, "inside"):
        if key in arrays and arrays[key].shape != (shape := tuple(map(len, axes))):
            raise InputError(f"`{key}` has shape {arrays[key].shape}, but its axes give {shape}.")
    outline = [arrays[key] for key in ("body_vertices", "body_facets", "inside") if key in arrays]
    return Result(
        axes,
        **{key: arrays[key] for key in (*MAPS, "sources", "points") if key in arrays},
        errors={name: _errors(name, arrays) for name in IMAGES if f"{name}_errors" in arrays},
        gradient_norms=tuple(np.ravel(arrays.get("gradient_norms", ())).tolist()),
        summary=summary,
        converged=bool(summary.get("converged")),
        warnings=tuple(summary.get("warnings") or ()),
        body=Outline(*outline) if len(outline) == 3 else None,
    )


def _errors(name: str, arrays: dict[str, Array]) -> Errors:
    ensemble, bounds = arrays[f"{name}_errors"], arrays.get(f"{name}_bounds", np.zeros(0))
    if name not in arrays or ensemble.shape[1:] != arrays[name].shape or bounds.shape != (2,):
        raise InputError(f"`{name}_errors` and `{name}_bounds` do not match `{name}`.")
    return Errors(ensemble, bounds)
