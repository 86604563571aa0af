"""What `simulate` returns, and saving and loading it."""

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbf._arguments import check_count, check_probability, check_threshold
from jaxbf._display import Block, Heading, Printable, Table
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.settings import own_settings
from jaxbf._errors import InputError, StorageError
from jaxbf._inputs.kinds import kind_of_sample
from jaxbf._result import check_prior
from jaxbf._status import Status
from jaxbf._studies import storage
from jaxbf._studies.checkpoint import stored_pieces, stored_study
from jaxbf._studies.design import MAX_REPLICATES
from jaxbf._studies.distributions import FAMILIES
from jaxbf._studies.drawing import draw_replicate, open_stream
from jaxbf._studies.linear_truth import Linear
from jaxbf._studies.pieces import Arrays, Results, gaps
from jaxbf._studies.summary import scenario_rows, summary_rows
from jaxbf._studies.summary_sums import COUNTS, TALLIES, tally

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 24
_draw = CachedJit(draw_replicate, "keep_logs")


class Study(Printable):
    """The result of `simulate` or `load_study`.

    For a grid, every array has a first axis more, which runs over the rows of ``scenarios``.

    Attributes:
        replicates: Replicates of each scenario, failed ones included.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.NormalVariances(), jaxbf.Normal(), (5, 8), 10, methods="fbf")
    >>> study.failed
    {'fbf': 0}
    """

    def __init__(self, description: dict[str, Any], replicates: int, arrays: Arrays, streams: Any = None) -> None:
        self._description, self._arrays, self._streams = description, arrays, streams
        self.replicates = replicates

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

    @property
    def failed(self) -> dict[str, int]:
        """The number of replicates without a result for each method, over all scenarios."""
        counts = self._arrays["counts"][..., 1].sum((0, 1))
        return dict(zip(self._description["methods"], map(int, counts), strict=True))

    @property
    def scenarios(self) -> "pd.DataFrame":
        """A frame with a row for each true distribution, set of sizes and model."""
        import pandas as pd

        return pd.DataFrame(scenario_rows(self._description))

    def summary(self, *, threshold: Any = None, prior: Any = None, alpha: Any = None) -> "pd.DataFrame":
        """Return a row for each scenario, method and hypothesis; docs/studies.md explains the columns.

        The options default to those of `simulate`. A summary-only study cannot change them.
        """
        import pandas as pd

        own = [self._description[name] for name in ("prior", "threshold", "alpha")]
        asked = [
            own[0] if prior is None else check_prior(prior, len(own[0])).tolist(),
            own[1] if threshold is None else check_threshold(threshold),
            own[2] if alpha is None else check_probability(alpha, "alpha"),
        ]
        return pd.DataFrame(summary_rows(self._description, self._arrays if asked == own else self._tallied(asked)))

    def data(self, replicate: int, scenario: int = 0, *, log: bool = False, sampler: Any = None) -> list[Any]:
        """Return the groups of one replicate, drawn again: arrays, or `Censored`, `Counts` or `Rows`.

        ``log`` gives their natural logs, which stay in range when the values do not. A study with its own
        sampler that was loaded from a file needs that ``sampler`` again.
        """
        models, cells = len(self._description["model_parameters"]), self._description["cells"]
        index = check_count(scenario, "scenario", 0, len(cells) * models - 1) // models
        replicate, cell = check_count(replicate, "replicate", 0, self.replicates - 1), cells[index]
        truth = FAMILIES[cell["family"]](**cell["parameters"]) if cell["family"] in FAMILIES else sampler
        truth = (
            Linear(**{k: v if k in ("slopes", "mean") else v[0] for k, v in cell["parameters"].items()})
            if cell.get("name") == "Linear" and cell["parameters"]
            else truth
        )
        if truth is None and not self._streams:
            raise InputError(f"A saved study holds no code; pass the function {cell['name']} as sampler=.")
        with own_settings():
            # The study's own stream holds the sampler as it was when the study ran.
            sizes, seed = tuple(cell["sizes"]), self._description["seed"]
            sample = _draw(
                self._streams[index]
                if self._streams
                else open_stream(truth, sizes, seed, False, cell.get("censoring")),
                replicate,
                True,
            )
        values = np.array(sample.values)
        if sample.logged and not log and (abs(values) > 706).any():
            raise InputError(f"Replicate {replicate} has values beyond the range of float64; pass log=True.")
        if log != sample.logged:
            values = np.log(values) if log else np.exp(values)
        groups = [row[:size] for row, size in zip(values, sizes, strict=True)]
        return kind_of_sample(sample).from_sample(sample, sizes).user_groups(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically, that `load_study` opens."""
        header = {"study": self._description, "replicates": self.replicates}
        storage.write_atomically(Path(path), storage.encode(header, self._arrays))

    def _rows(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            raise InputError("A summary-only study keeps no replicates; run it without summary_only=True.")
        return self._arrays[name]

    def _by_name(self, name: str, kind: str) -> dict[str, np.ndarray]:
        rows = np.moveaxis(self._rows(name), (3, 0, 2), (0, 1, 2))
        shape = (len(self._description["cells"]) * rows.shape[2],) if self._description["grid"] else ()
        return {
            key: part.reshape(*shape, *rows.shape[3:]) for key, part in zip(self._description[kind], rows, strict=True)
        }

    def _tallied(self, options: list[Any]) -> Arrays:
        found = {name: np.zeros_like(self._arrays[name]) for name in TALLIES}
        for cell in range(len(self._description["cells"])):
            for start in range(0, self.replicates, 1 << 16):
                rows = {
                    name: self._rows(name)[cell, start : start + (1 << 16)] for name in ("log_bf", "status", "pvalue")
                }
                for name, part in tally(rows, np.ones(len(rows["status"]), bool), *options).items():
                    found[name][cell] += part
        return found

    def _blocks(self) -> list[Block]:
        study = self._description
        rows = list(summary_rows(study, self._arrays))
        labels = ["scenario"] * study["grid"] + ["method", "hypothesis"]
        numbers = ["mean", "sd_of_posterior", "se", "wins", "strong", "misleading"]
        cells = [
            [
                *(str(row[name]) for name in labels),
                *(f"{row.get(name, np.nan):.4f}".replace("nan", "") for name in numbers),
                str(row["failed"]),
            ]
            for row in rows[:_ROWS_SHOWN]
        ]
        more = f" The first {_ROWS_SHOWN} of {len(rows)} rows are shown; see summary()." * (len(rows) > _ROWS_SHOWN)
        close = self._arrays["counts"][..., len(COUNTS) + Status.CLOSE_PAIRS.bit_length() - 1].sum()
        more += f" Results that close pairs dominate, and that were kept: {close:,.0f}." * bool(close)
        if any(isinstance(cell["b"], list) or cell["b"] == "by-group" for cell in study["cells"]):
            more += " The FBF takes a fraction for each group in some or all scenarios."
        return [
            Heading(f"{study['model']}: {self.replicates:,} replicates{' of each scenario' * study['grid']}"),
            Table([*labels, *numbers, "failed"], cells, "l" * len(labels) + "r" * 7),
            f"Strong evidence is a Bayes factor of at least {study['threshold']:g}. "
            f"Failed results in all: {sum(self.failed.values()):,}.{more}",
        ]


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
        header, arrays = storage.read(path)
        if "replicates" not in header:
            raise StorageError(f"{path} is one piece of a checkpoint; pass its folder.")
        return Study(header["study"], header["replicates"], arrays)
    if (study := stored_study(path)) is None:
        raise StorageError(f"{path} holds no jaxbf checkpoint.")
    spans = [piece.span for piece in stored_pieces(path, study, MAX_REPLICATES)]
    replicates = max((span.stop for span in spans), default=1)
    if missing := list(gaps(spans, len(study["cells"]), replicates)):
        raise StorageError(
            f"The checkpoint {path} lacks replicates {missing[0].start} to {missing[0].stop - 1} of a scenario. "
            "Run its simulate() call again to finish it."
        )
    results = Results(len(study["cells"]), replicates)
    for piece in stored_pieces(path, study, replicates):
        results.add(piece)
    return Study(study, replicates, results.arrays)
