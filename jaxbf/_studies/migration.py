"""Bringing what format 1 stored up to the current format."""

from typing import Any

import numpy as np

import jaxbf
from jaxbf._catalogue import CLASSES
from jaxbf._studies.design import describe_picks, null_hypothesis
from jaxbf._studies.pieces import Arrays
from jaxbf._studies.summary_sums import COMPARED, OUTCOMES, Scoring, extra_tallies


def described_cells(study: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the description of each cell, with the keys that it takes from the study."""
    shared = {key: value for key, value in study.items() if key != "cells"}
    return [shared | cell | ({} if "picks" in cell else _picks(shared | cell)) for cell in study["cells"]]


def _picks(cell: dict[str, Any]) -> dict[str, Any]:
    """Return what the classical tests pick. Format 1 does not say, so a built-in model is set up again and asked."""
    if cell["model"] not in CLASSES.values():
        return {"picks": [[None] * 3] * len(cell["tests"]), "null": None}
    fields = dict(cell["model_parameters"][0])
    fields |= {name: fields[name].split("; ") for name in ("constraints", "groups") if name in fields}
    slopes = len(cell["parameters"].get("slopes", ())) or None
    try:
        names = [str(group + 1) for group in range(len(cell["sizes"]))]
        model = getattr(jaxbf, cell["model"])(**fields).for_groups(names, slopes)
    except (TypeError, jaxbf.InputError):
        return _picks(cell | {"model": None})
    hypotheses = len(cell["prior"])
    return {"picks": describe_picks(model, cell["tests"], 0, hypotheses), "null": null_hypothesis(model, hypotheses)}


def upgraded(arrays: Arrays, cell: dict[str, Any]) -> Arrays:
    """Return a piece with the arrays that its cell has today. What format 1 did not record is NaN."""
    extra, added = extra_tallies(cell), {}
    if "pvalue" in arrays and "statistic" not in arrays:
        added["statistic"] = np.full_like(arrays["pvalue"], np.nan)
    if "outcomes" in extra and "outcomes" not in arrays:
        added["outcomes"] = plain_outcomes(arrays, cell)
    if "differences" in extra and "differences" not in arrays:
        (models, factors, hypotheses, _), tests = arrays["sums"].shape, len(cell["tests"])
        pairs = (factors + tests) * (factors + tests - 1) // 2
        added["differences"] = np.full((models, pairs, hypotheses, COMPARED, 2), np.nan)
        added["pairs"] = np.full((models, pairs), np.nan)
    return arrays | added


def plain_outcomes(arrays: Arrays, cell: dict[str, Any]) -> np.ndarray:
    """Return the tally of the outcomes from the first three tallies, for a study without weights or design priors."""
    sums, counts, scoring = arrays["sums"], arrays["counts"], Scoring.of(cell)
    models, factors, hypotheses, _ = sums.shape
    found = np.zeros((models, factors + len(cell["tests"]), hypotheses, len(OUTCOMES)))
    found[:, :factors, :, :4] = sums[..., [0, 3, 4, 5]]
    found[:, :factors, :, 4] = sums[:, :, scoring.null, None, 5] * (scoring.null >= 0)
    found[:, :factors, :, 5] = counts[..., 1:2]
    for at, (null, negative, positive) in enumerate(scoring.picks):
        (valid, rejected), own = arrays["rejections"][:, at].T[..., None], found[:, factors + at]
        index = np.arange(hypotheses)
        is_side = (index == negative) | (index == positive)
        strong = np.where(is_side, rejected if negative == positive else np.nan, 0)
        own[..., 1], own[..., 2] = strong + (valid - rejected) * (index == null), strong
        own[..., 3] = np.where((index == null) | (max(negative, positive) >= 0), rejected - strong, 0)
        own[..., 4], own[..., 5] = rejected, counts[:, :1, :2].sum(axis=-1) - valid
    squares = found.copy()
    squares[:, :factors, :, 0] -= sums[..., 2]
    return np.stack([found, squares], -1)
