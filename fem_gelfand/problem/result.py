"""What an inversion returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.coefficient import Coefficient


@dataclass(frozen=True, eq=False)
class Result:
    """The recovered coefficient in the user's units, the same on every rank.

    Attributes:
        axes: x1, x2[, x3]: the centres of a uniform grid of cells over the prism.
        a: The best estimate, on the axes.
        a_convex: The estimate of stage 1, on the axes.
        resolution: The length over which the data blur a point, on the axes; None without stage 2.
        gradient_norms: The gradient norm at each iteration of stage 1.
        summary: Settings, chosen weights, iterations, data fit and seconds, as JSON types.
        converged: Whether every minimisation met its stopping rule.
        warnings: Plain sentences on why the picture may not be trusted.
    """

    axes: tuple[Array, ...]
    a: Array
    a_convex: Array
    resolution: Array | None = None
    gradient_norms: tuple[float, ...] = ()
    summary: dict[str, Any] = field(default_factory=dict)
    converged: bool = True
    warnings: tuple[str, ...] = ()

    def save(self, folder: str | Path, truth: Coefficient | None = None, comm: Any = None) -> None:
        """Write result.npz, summary.json, result.png and a VTK file. Call it on every rank.

        Args:
            truth: The simulated coefficient, to draw beside the result.
            comm: The communicator that `invert` was given, if any.
        """
        from fem_gelfand.io.results import save_result

        save_result(self, folder, truth, comm)


def fit_in_words(result: Result) -> list[str]:
    """A sentence on the data fit, or none without stage 2."""
    fit = result.summary.get("fit") or {}
    phrases = {
        "modes": "chi-squared per compressed datum {:.3g}",
        "samples": "per raw sample {:.3g} (a good fit gives 1 or less)",
        "determined_modes": "the data determine {:.0f} modes of a",
    }
    facts = [phrase.format(fit[key]) for key, phrase in phrases.items() if fit.get(key) is not None]
    return [f"Data fit: {'; '.join(facts)}."] if facts else []
