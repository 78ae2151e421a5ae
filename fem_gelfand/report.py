"""From the estimate of stage 2 to a result in the data's units, with its errors and its features."""

from dataclasses import replace
from typing import Any

import numpy as np

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.inference import posterior
from fem_gelfand.inference.admm import Admm
from fem_gelfand.inference.diagnosis import Diagnosis
from fem_gelfand.inference.features import features
from fem_gelfand.inference.gauss_newton import Step
from fem_gelfand.inference.stage import Estimate
from fem_gelfand.parts.parts import Parts
from fem_gelfand.problem.image import Bounds
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.result import Reconstruction
from fem_gelfand.problem.uncertainty import Errors


def with_estimate(
    result: Reconstruction, estimate: Estimate, parts: Parts, subproblem: Admm
) -> Reconstruction:
    """With the images, how well they fit, and what was fitted beside them. Collective."""
    last, diagnosis = estimate.last, Diagnosis(estimate)
    weights = {
        x.name: float(w) if np.isfinite(w) else None for x, w in zip(parts.images, last.weights, strict=True)
    }
    steps = {"steps": estimate.steps, "converged": last.converged, "cells": list(parts.cells)}
    summary: dict[str, Any] = result.summary | {
        "images": list(weights),
        "refinement": {"weight": weights[parts.images[0].name], "weights": weights} | steps,
        "fit": diagnosis.fit,
        "instrument": diagnosis.instrument(),
    }
    if "amplitude" in summary:
        summary["amplitude"] *= float(np.exp(np.mean(diagnosis.corrections.get("log_amplitude", 0.0))))
    warnings = diagnosis.warnings(_pinned(last.point.m[0], subproblem.bounds[0]), parts.medium)
    if not last.converged:
        warnings.append(f"Stage 2 had not settled after {estimate.steps} steps.")
    maps: dict[str, Any] = {"a": np.zeros(parts.cells)}
    maps |= {image.name: image.to_user(m) for image, m in zip(parts.images, last.point.m, strict=True)}
    return replace(
        result,
        **maps,
        resolution=_resolution(last, result.prism),
        summary=summary,
        converged=result.converged and last.converged,
        warnings=(*result.warnings, *warnings),
    )


def with_errors(result: Reconstruction, last: Step, parts: Parts, subproblem: Admm) -> Reconstruction:
    """With each image's error bars, and the features that stand out of them. Collective."""
    model_error = parts.model_error(last.point.m)
    stds, ensemble = posterior.errors(last, subproblem.priors, subproblem.bounds, model_error)
    maps: dict[str, Any] = {}
    errors, found = {}, []
    for b, (image, m) in enumerate(zip(parts.images, last.point.m, strict=True)):
        slope, ends = image.slope(m), image.limits(subproblem.bounds[b], m.shape)
        ensemble[:, b] *= slope
        errors[image.name] = Errors(ensemble[:, b], ends)
        maps[f"{image.name}_std"] = stds[b] * abs(slope)
        contrast = image.to_user(m) - image.to_user(0 * m)
        found += [{"image": image.name} | x for x in features(contrast, errors[image.name], result.prism)]
    # The error is about orthogonal to the estimate, so the truth's norm is their hypotenuse.
    predicted = rms(stds[0]) / (np.hypot(rms(stds[0]), rms(last.point.m[0])) or 1)
    summary = result.summary | {"predicted_error": float(predicted), "features": found}
    return replace(result, **maps, errors=errors, summary=summary)


def _resolution(last: Step, prism: Prism) -> Array:
    """At each cell, the side of the cube that holds one determined mode, up to the prism's longest side."""
    resolved = last.gaussian.resolved(0)
    volume = prism.sides.prod() / resolved.size
    return (volume / np.maximum(resolved, volume / prism.sides.max() ** prism.dim)) ** (1 / prism.dim)


def _pinned(image: Array, bounds: Bounds) -> float:
    """Of the cells that may vary, the share that lies on a bound."""
    free = np.broadcast_to(np.less(*bounds), image.shape)
    return float(((image == bounds[0]) | (image == bounds[1]))[free].mean())
