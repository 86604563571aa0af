"""What `simulate` returns, how it is shown, and how it is saved and loaded."""

import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbf._arguments import check_count, check_probability, check_threshold
from jaxbf._display import Block, Heading, Lines, Printable, Table
from jaxbf._engine.settings import own_settings
from jaxbf._errors import ADVISORY, InputError, Status, StorageError
from jaxbf._result import as_matrices, check_prior
from jaxbf._studies import storage
from jaxbf._studies.checkpoint import fill, gaps, stored_pieces, stored_study
from jaxbf._studies.design import MAX_REPLICATES
from jaxbf._studies.results.redrawing import drawn_parameters, redrawn, reopened, sampler_probe
from jaxbf._studies.results.summary import (
    AXES,
    FEWEST_EFFECTIVE,
    Row,
    as_frame,
    comparison_rows,
    describe_law,
    label_text,
    scenario_rows,
    shown,
    summary_rows,
)
from jaxbf._studies.storage import described_cells, upgraded, with_several_true
from jaxbf._studies.tallies import COUNTS, TALLIES, Arrays, Scoring, extra_tallies, joined, tally
from jaxbf._studies.truths.drawing import DataGenerator, family_name

if TYPE_CHECKING:
    import pandas as pd

# What `simulate` returns, and saving and loading it.

_ROWS_AT_ONCE = 1 << 14
_BY_MODEL = "model_parameters", "true", "holds"


class Study(Printable):
    """The result of `simulate` or `load_study`.

    For a grid, every array has a first axis more, which runs over the rows of ``scenarios``. Where the models of a
    grid differ in their methods or their number of hypotheses, the entries that do not exist are NaN, or -1.

    Attributes:
        replicates: Replicates of each scenario, failed ones included.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.NormalVariances(), jaxbf.Normal(), (5, 8), 10, methods="fbf")
    >>> study.failed
    {'fbf': 0}
    """

    def __init__(
        self,
        description: dict[str, Any],
        replicates: int,
        arrays: list[Arrays],
        streams: Sequence[DataGenerator] | None = None,
    ) -> None:
        self._description, self._cells, self._arrays = description, described_cells(description), arrays
        self.replicates, self._streams = replicates, streams

    @functools.cached_property
    def log_bf(self) -> dict[str, np.ndarray]:
        """The log Bayes factors of each method, with shape (replicates, q, q). A failed replicate is NaN."""
        return self._by_name("log_bf", "methods")

    @functools.cached_property
    def error(self) -> dict[str, np.ndarray]:
        """The estimated absolute error of each entry of ``log_bf``."""
        return self._by_name("error", "methods")

    @functools.cached_property
    def status(self) -> dict[str, np.ndarray]:
        """For each method, the `Status` of each replicate."""
        return self._by_name("status", "methods")

    @functools.cached_property
    def pvalue(self) -> dict[str, np.ndarray]:
        """For each classical test, the p-value of each replicate."""
        return self._by_name("pvalue", "tests")

    @functools.cached_property
    def statistic(self) -> dict[str, np.ndarray]:
        """For each classical test, the statistic of each replicate."""
        return self._by_name("statistic", "tests")

    @functools.cached_property
    def stopped_at(self) -> dict[str, np.ndarray]:
        """For each method of a sequential design, the first group's size when each replicate stopped."""
        self._require_sequential()
        return self._by_name("stopped_at", "methods", "tests")

    @functools.cached_property
    def decision(self) -> dict[str, np.ndarray]:
        """For each method of a sequential design, the index of the hypothesis that a replicate stopped for, or -1."""
        self._require_sequential()
        return self._by_name("decision", "methods", "tests")

    @property
    def looks(self) -> np.ndarray:
        """The groups' sizes at each look of a sequential design, with a row for each look."""
        self._require_sequential()
        return self._stacked([np.array(self._cells[cell]["stop"]["looks"]) for cell, _ in self._scenarios])

    @functools.cached_property
    def weight(self) -> dict[str, np.ndarray]:
        """For each method, the likelihood ratio of each replicate at its stop. It is 1 without a proposal."""
        return self._by_name("weight", "methods", "tests")

    @functools.cached_property
    def parameters(self) -> dict[str, np.ndarray]:
        """The truth's parameters by name, with a row for each replicate. They vary if design priors draw them."""
        with own_settings():
            found = [drawn_parameters(cell, self.replicates) for cell in self._cells]
        names = dict.fromkeys(name for own in found for name in own)
        return {name: self._stacked([found[cell].get(name) for cell, _ in self._scenarios]) for name in names}

    @property
    def failed(self) -> dict[str, int]:
        """The number of replicates without a result for each method, over all scenarios."""
        found: dict[str, int] = {}
        for cell, arrays in zip(self._cells, self._arrays, strict=True):
            for method, count in zip(cell["methods"], arrays["counts"][..., 1].sum(0), strict=True):
                found[method] = found.get(method, 0) + int(count)
            for test, count in zip(cell["tests"], (self.replicates - arrays["rejections"][..., 0]).sum(0), strict=True):
                found[test] = found.get(test, 0) + int(count)
        return found

    @property
    def scenarios(self) -> "pd.DataFrame":
        """A frame with a row for each combination of the truth, the sizes, the censoring, b and the model."""
        return as_frame(scenario_rows(self._cells))

    def summary(self, *, threshold: Any = None, prior: Any = None, alpha: Any = None) -> "pd.DataFrame":
        """Return a row for each scenario, method and hypothesis; docs/studies.md explains the columns.

        The options default to those of `simulate`. A summary-only study cannot change them.
        """
        asked = {} if threshold is None else {"threshold": check_threshold(threshold)}
        asked |= {} if alpha is None else {"alpha": check_probability(alpha, "alpha")}
        if "stop" in self._cells[0] and any(value != self._cells[0][name] for name, value in asked.items()):
            raise InputError("The stops depend on the threshold and on alpha; run the study again to change them.")
        cells = [
            cell | asked | ({} if prior is None else {"prior": check_prior(prior, len(cell["prior"])).tolist()})
            for cell in self._cells
        ]
        arrays = [
            own if cell == before else self._tallied(own, cell, extra_tallies(cell))
            for own, cell, before in zip(self._arrays, cells, self._cells, strict=True)
        ]
        return as_frame(summary_rows(cells, arrays))

    def to_frame(self) -> "pd.DataFrame":
        """Return the `summary`. Its columns model, truth, sizes and b hold the labels of the grid."""
        return self.summary()

    def compare(self, first: str, second: str) -> "pd.DataFrame":
        """Return how far each rate of the first method exceeds that of the second, with a paired standard error.

        Against a classical test, a Bayes factor "rejects" when it gives strong evidence against the null hypothesis.
        """
        names = dict.fromkeys(name for cell in self._cells for name in (*cell["methods"], *cell["tests"]))
        if first == second or first not in names or second not in names:
            raise InputError(f"Name two of the study's methods ({', '.join(names)}), not {first!r} and {second!r}.")
        arrays = [
            own if cell["summary_only"] else self._tallied(own, cell, (*extra_tallies(cell), "differences"))
            for own, cell in zip(self._arrays, self._cells, strict=True)
        ]
        if any(np.isnan(own.get("pairs", 0)).any() for own in arrays):
            raise InputError(
                "A summary-only study of format 1 kept no paired sums; run it again without its checkpoint."
            )
        return as_frame(list(comparison_rows(self._cells, arrays, first, second)))

    def select(self, **labels: Any) -> "Study":
        """Return the study of the scenarios with these values in the columns of `scenarios`. A list allows several.

        If one scenario is left, the result is no grid, and its arrays have no axis for the scenarios.
        """
        rows = scenario_rows(self._cells)
        chosen = list(range(len(rows)))
        for name, wanted in labels.items():
            if not (known := list(dict.fromkeys(row[name] for row in rows if name in row))):
                raise InputError(f"The scenarios have no {name!r}; select by {', '.join(rows[0])}.")
            is_one = not isinstance(wanted, list | np.ndarray) or tuple(wanted) in known
            values = [_as_label(value, known, name) for value in ([wanted] if is_one else wanted)]
            chosen = [at for at in chosen if rows[at].get(name) in values]
        if not chosen:
            raise InputError("No scenario has all these values; see study.scenarios.")
        models: dict[int, list[int]] = {}
        for cell, model in (self._scenarios[at] for at in chosen):
            models.setdefault(cell, []).append(model)
        cells = [
            self._description["cells"][cell]
            | {name: [self._cells[cell][name][at] for at in own] for name in _BY_MODEL if name in self._cells[cell]}
            for cell, own in models.items()
        ]
        arrays = [
            {name: array.take(own, int(name not in TALLIES)) for name, array in self._arrays[cell].items()}
            for cell, own in models.items()
        ]
        streams = self._streams and [self._streams[cell] for cell in models]
        return Study(self._description | {"cells": cells, "grid": len(chosen) > 1}, self.replicates, arrays, streams)

    def data(self, replicate: int | slice, scenario: int = 0, *, log: bool = False, sampler: Any = None) -> list[Any]:
        """Return the groups of one replicate, drawn again: arrays, or `Censored`, `Counts` or `Rows`.

        A slice gives a list with the groups of each of its replicates. ``log`` gives their natural logs, which stay in
        range when the values do not. A study that was loaded from a file needs its own ``sampler`` again, or its ready
        data sets, and checks that they are the same.
        """
        cell, _ = self._scenarios[check_count(scenario, "scenario", 0, len(self._scenarios) - 1)]
        if is_one := not isinstance(replicate, slice):
            replicate = slice(at := check_count(replicate, "replicate", 0, self.replicates - 1), at + 1)
        with own_settings():
            # The study's own stream holds the sampler as it was when the study ran.
            stream = self._streams[cell] if self._streams else reopened(self._cells[cell], sampler)
            found = redrawn(stream, range(self.replicates)[replicate], log)  # type: ignore[arg-type]
        return found[0] if is_one else found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically, that `load_study` opens."""
        cells = [dict(cell) for cell in self._description["cells"]]
        for cell, stream in zip(cells, self._streams or (), strict=False):
            if cell["family"] == "sampler" and not family_name(cell) and not cell.get("probe"):
                with own_settings():
                    cell["probe"] = sampler_probe(stream)
        header = {"study": self._description | {"cells": cells}, "replicates": self.replicates}
        members = {f"{name}.{at}": array for at, own in enumerate(self._arrays) for name, array in own.items()}
        storage.write_atomically(Path(path), storage.encode(header, members))

    @functools.cached_property
    def _scenarios(self) -> list[tuple[int, int]]:
        """Return the cell of each scenario, and its model's place in that cell."""
        return [(at, model) for at, cell in enumerate(self._cells) for model in range(len(cell["model_parameters"]))]

    def _require_sequential(self) -> None:
        if "stop" not in self._cells[0]:
            raise InputError("This study has a fixed size; for a sequential one pass stop=jaxbf.StopAt(10).")

    def _require_rows(self) -> None:
        if self._description["summary_only"]:
            raise InputError("A summary-only study keeps no replicates; run it without summary_only=True.")

    def _by_name(self, name: str, *kinds: str) -> dict[str, np.ndarray]:
        self._require_rows()
        names = [[method for kind in kinds for method in cell[kind]] for cell in self._cells]

        def rows(cell: int, model: int, method: str) -> np.ndarray | None:
            if method not in names[cell]:
                return None
            if name not in self._arrays[cell]:
                return np.ones(self.replicates)
            found = self._arrays[cell][name][:, model, names[cell].index(method)]
            return as_matrices(found, -1 if name == "log_bf" else 1) if found.ndim == 2 else found

        methods = dict.fromkeys(method for own in names for method in own)
        return {method: self._stacked([rows(*at, method) for at in self._scenarios]) for method in methods}

    def _stacked(self, parts: list[Any]) -> np.ndarray:
        """Return the scenarios' arrays as one, padded to one shape. Without a grid there is no axis for them."""
        if not self._description["grid"]:
            return parts[0]
        known = [part for part in parts if part is not None]
        shape, dtype = np.max([part.shape for part in known], axis=0), known[0].dtype
        found = np.full((len(parts), *shape), np.nan if dtype.kind == "f" else -1, dtype)
        for row, part in zip(found, parts, strict=True):
            if part is not None:
                row[tuple(map(slice, part.shape))] = part
        return found

    def _tallied(self, arrays: Arrays, cell: dict[str, Any], extra: tuple[str, ...]) -> Arrays:
        """Return the cell's arrays with tallies that are computed again from its replicates."""
        self._require_rows()
        rows, scoring = {name: array for name, array in arrays.items() if name not in TALLIES}, Scoring.of(cell)
        parts = [
            tally({name: array[start : start + _ROWS_AT_ONCE] for name, array in rows.items()}, scoring, extra)
            for start in range(0, self.replicates, _ROWS_AT_ONCE)
        ]
        found = arrays | joined(parts)
        # Format 1 kept no statistics, so the direction of its rejections is unknown.
        if (np.isnan(rows["statistic"]) & ~np.isnan(rows["pvalue"])).any() and "outcomes" in found:
            unknown = np.isnan(arrays["outcomes"])
            found["outcomes"] = np.where(unknown, np.nan, found["outcomes"])
        return found

    def _blocks(self) -> list[Block]:
        return blocks(self._cells, self._arrays, self.replicates)


def _as_label(value: Any, known: list[Any], name: str) -> Any:
    """Return the value as the scenarios hold it. One number can stand for the sizes of a single group."""
    value = tuple(value) if isinstance(value, list | np.ndarray) else value
    if value not in known and (value,) not in known:
        raise InputError(f"No scenario has {name}={value!r}; choose from {', '.join(map(repr, known))}.")
    return value if value in known else (value,)


def load_study(path: str | os.PathLike[str]) -> Study:
    """Open a file from `Study.save`, or the replicates that a checkpoint folder holds for every scenario.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.NormalVariances(), jaxbf.Normal(), (5, 8), 10, methods="fbf")
    >>> study.save("study.npz")
    >>> jaxbf.load_study("study.npz").replicates
    10
    """
    path = Path(path)
    if not path.is_dir():
        header, members = storage.read(path)
        if "replicates" not in header:
            raise StorageError(f"{path} is one piece of a checkpoint; pass its folder.")
        study, version = with_several_true(header["study"], header["format"]), header["format"]
        arrays = [
            upgraded(_of_cell(members, at, version), cell, version) for at, cell in enumerate(described_cells(study))
        ]
        return Study(study, header["replicates"], arrays)
    if (stored := stored_study(path)) is None or None in stored.study["cells"]:
        raise StorageError(f"{path} holds no jaxbf checkpoint, or none of some scenario.")
    study = with_several_true(stored.study, stored.format)
    spans = [span for span, _ in stored_pieces(path, study, MAX_REPLICATES)]
    replicates = max((span.stop for span in spans), default=1)
    if missing := list(gaps(spans, len(study["cells"]), replicates)):
        raise StorageError(
            f"The checkpoint {path} lacks replicates {missing[0].start} to {missing[0].stop - 1} of a scenario. "
            "Run its simulate() call again to finish it."
        )
    results: list[Arrays] = [{} for _ in study["cells"]]
    for span, piece in stored_pieces(path, study, replicates):
        fill(results, span, piece, replicates)
    return Study(study, replicates, results)


def _of_cell(members: Arrays, cell: int, version: int) -> Arrays:
    """Return one cell's arrays from a saved study. Format 1 has the cells on a first axis."""
    if version == 1:
        return {name: array[cell] for name, array in members.items()}
    return {name.partition(".")[0]: array for name, array in members.items() if name.endswith(f".{cell}")}


# What a printed study shows.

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
