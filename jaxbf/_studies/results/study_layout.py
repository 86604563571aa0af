"""What a printed study shows."""

import math
from typing import Any

import numpy as np

from jaxbf._display import Block, Heading, Lines, Table
from jaxbf._status import ADVISORY, Status
from jaxbf._studies.pieces import Arrays
from jaxbf._studies.results.rates import FEWEST_EFFECTIVE, shown
from jaxbf._studies.results.summary import AXES, Row, describe_law, summary_rows
from jaxbf._studies.results.summary_sums import COUNTS

_ROWS_SHOWN = 48


def blocks(cells: list[dict[str, Any]], arrays: list[Arrays], replicates: int) -> list[Block]:
    study, rows = cells[0], summary_rows(cells, arrays)
    parameters = dict.fromkeys(
        name for cell in cells if len(cell["model_parameters"]) > 1 for name in cell["model_parameters"][0]
    )
    labelled = {name for cell in cells for name in cell.get("labels", ())}
    axes = [name for name in (*AXES, *parameters) if name in rows[0]]
    varying = [name for name in axes if name in labelled or len({label_text(row.get(name)) for row in rows}) > 1]
    # A default fraction follows from the sizes, so it goes among the numbers and not among the labels.
    labels = [name for name in varying if name != "b" or name in labelled] + ["method", "hypothesis"]
    columns = {name: [label_text(row.get(name)) for row in rows] for name in labels}
    columns["hypothesis"] = [row["hypothesis"] + "*" * (row["hypothesis"] == row["true_hypothesis"]) for row in rows]
    if "b" in varying and "b" not in labels:
        columns["b"] = [label_text(row["b"]) if row["method"] in ("fbf", "afbf") else "" for row in rows]
    columns |= _numbers(rows, "stop" in study)
    settings = [f"{name} {label_text(rows[0][name])}" for name in axes if name not in (*varying, "model")]
    names = " and ".join(dict.fromkeys(cell["model"] for cell in cells))
    table = list(zip(*columns.values(), strict=True))[:_ROWS_SHOWN]
    return [
        Heading(f"{names}: {replicates:,} replicates{' of each scenario' * study['grid']}"),
        *[f"With {'; '.join(text for text in settings if text != 'b ')}."] * bool(settings),
        Table(list(columns), table, "l" * len(labels) + "r" * (len(columns) - len(labels))),
        Lines([" ".join(_notes(cells, rows)), *_warnings(arrays)]),
    ]


def label_text(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(label_text, value))})" if len(value) > 1 else label_text(value[0])
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.4g}"
    return "" if value is None else str(value)


def _numbers(rows: list[Row], is_sequential: bool) -> dict[str, list[str]]:
    def rates(name: str) -> list[str]:
        return [
            shown(row.get(name, math.nan), row.get(f"{name}_high", math.nan))
            + "?" * (not row.get(f"{name}_reliable", True))
            for row in rows
        ]

    if is_sequential:
        found = {
            name: rates(name) for name in ("strong", "strong_se", "undecided", "misleading", "assurance", "rejects")
        }
        found |= {"n_mean": [f"{row['n_mean']:.1f}" for row in rows]}
        found |= {name: [str(row[name]) for row in rows] for name in ("n_q25", "n_median", "n_q75")}
    else:
        found = {name: rates(name) for name in ("mean", "sd_of_posterior", "se", "wins", "strong", "misleading")}
        found |= {name: rates(name) for name in ("misleading_se",) if any("wins_ess" in row for row in rows)}
        found |= {name: rates(name) for name in ("assurance", "rejects")}
    found |= {
        name: [str(row[name]) for row in rows] for name in ("failed", "flagged") if any(row[name] for row in rows)
    }
    return {name: column for name, column in found.items() if any(column)}


def _notes(cells: list[dict[str, Any]], rows: list[Row]) -> list[str]:
    study = cells[0]
    notes = ["A * marks the true hypothesis."] * any(row["hypothesis"] == row["true_hypothesis"] for row in rows)
    if any("holds" in cell for cell in cells):
        notes.append("Where several hypotheses are true, only evidence for a false one counts as misleading.")
    if any(row["failed"] for row in rows):
        notes.append("The rates are over all replicates, and a failed one is undecided.")
    if any("priors" in cell for cell in cells):
        notes.append("Assurance is the rate of strong evidence for the hypothesis that holds in each replicate.")
    if "stop" in study:
        thresholds = study["stop"]["thresholds"]
        each = " or ".join(f"{value:g} for H{at + 1}" for at, value in enumerate(thresholds) if value)
        notes.append(
            f"Sampling stops at a Bayes factor of {each if len(set(thresholds)) > 1 else f'{thresholds[0]:g}'}. "
            "Strong is the rate of stopping for that hypothesis, and n the first group's size at the stop."
        )
    else:
        notes.append(f"Strong evidence is a Bayes factor of at least {study['threshold']:g}.")
    if any(cell["tests"] for cell in cells):
        verb = "stop at the first rejection" if "stop" in study else "reject"
        notes.append(f"Classical tests {verb} at the level {study['alpha']:g}.")
    if any(row[name] == 0 for row in rows for name in ("wins", "strong", "misleading") if f"{name}_ess" not in row):
        notes.append("A rate of 0 shows the upper end of its exact 95% interval.")
    if any(isinstance(cell["b"], list) or cell["b"] == "by-group" for cell in cells):
        notes.append("The FBF takes a fraction for each group in some or all scenarios.")
    if laws := dict.fromkeys(describe_law(law) for cell in cells for law in cell.get("proposal", ())):
        notes.append(
            f"The replicates are drawn from {' and '.join(laws)}, and weighted. A ? marks a rate with an effective "
            f"sample size below {FEWEST_EFFECTIVE}, or one that is off because the weights do not average 1. It is not "
            "to be trusted."
        )
    return notes + [f"The first {_ROWS_SHOWN} of {len(rows)} rows are shown; see summary()."] * (
        len(rows) > _ROWS_SHOWN
    )


def status_counts(arrays: list[Arrays]) -> tuple[np.ndarray, dict[Status, int]]:
    """Return the `COUNTS` of all the results, and the number with each flag that occurs."""
    counts = sum(own["counts"].sum((0, 1)) for own in arrays)
    assert isinstance(counts, np.ndarray)
    return counts[: len(COUNTS)], {Status(1 << bit): int(n) for bit, n in enumerate(counts[len(COUNTS) :]) if n}


def _warnings(arrays: list[Arrays]) -> list[str]:
    counts, flags = status_counts(arrays)
    return [
        f"Warning: {n:,} of {counts[:2].sum():,.0f} results {'were kept with' if flag & ADVISORY else 'failed with'} "
        f"the status {flag.name}. {flag.describe()}"
        for flag, n in flags.items()
    ]
