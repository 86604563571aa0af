"""The evidence as the data come in."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbf._analysis.partial_data import on_part, require_raw
from jaxbf._arguments import check_count
from jaxbf._display import Block, Heading, Printable, Table, from_log, hypothesis_table
from jaxbf._engine.precision import in_float64
from jaxbf._factors.availability import FRACTIONAL
from jaxbf._factors.problem import Problem, raise_or_warn
from jaxbf._inputs.frames import check_user_data
from jaxbf._protocol.model import Model, fewest_values
from jaxbf._result import pairs
from jaxbf._training.options import Options

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 8


@dataclass(frozen=True, repr=False, eq=False)
class Accumulation(Printable):
    """The result of `accumulate`. Axis 0 of every array runs over the steps.

    Attributes:
        n: Observations so far.
        sizes: Observations so far in each group.
        log_bf, error, status: As in `BayesFactors`; NaN and a status where the data so far give no result.
        method: As given.
        hypotheses: The hypotheses in words.

    >>> import jaxbf
    >>> found = jaxbf.accumulate(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> found.n.tolist()
    [4, 5, 6, 7]
    """

    n: np.ndarray
    sizes: np.ndarray
    log_bf: np.ndarray
    error: np.ndarray
    status: np.ndarray
    method: str
    hypotheses: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each step."""
        import pandas as pd

        columns = {"n": self.n, "sizes": list(map(tuple, self.sizes.tolist()))}
        columns |= {f"log_B{j + 1}{i + 1}": self.log_bf[:, j, i] for j, i in pairs(len(self.hypotheses))}
        return pd.DataFrame(columns | {"error": self.error.max((1, 2)), "status": self.status})

    def _blocks(self) -> list[Block]:
        both = pairs(len(self.hypotheses))
        steps = _spread(len(self.n) - 1, _ROWS_SHOWN)
        rows = [(str(self.n[step]), *(from_log(self.log_bf[step][pair]) for pair in both)) for step in steps]
        return [
            Heading(f"The {self.method.upper()} as the data accumulate"),
            hypothesis_table(self.hypotheses),
            Table(("n", *(f"B, H{j + 1} against H{i + 1}" for j, i in both)), rows, "r" * (1 + len(both))),
        ]


def _spread(last: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(last, 0, min(most, last + 1)).round().astype(int))


@in_float64
def accumulate(
    model: Model,
    data: Any,
    *,
    value: Any = None,
    group: Any = None,
    count: Any = None,
    event: Any = None,
    exposure: Any = None,
    paired: Any = False,
    method: str = "fbf",
    b: Any = None,
    steps: int | None = None,
    nan_policy: str = "raise",
    order: int | None = None,
) -> Accumulation:
    """Return the Bayes factors of the first observations, from a minimal training sample up to all the data.

    Each group keeps its order, and the groups grow in proportion to their sizes. ``steps`` is the most sample sizes to
    try: by default 200 for the fractional factors, and 10 for the intrinsic ones. The other arguments are those of
    `analyze`.

    >>> import jaxbf
    >>> found = jaxbf.accumulate(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> found.log_bf[:, 1, 0].round(2)
    array([ 0.  , -0.31, -0.75, -0.46])
    """
    checked = require_raw(check_user_data(model, data, value, group, nan_policy, count, event, exposure, paired))
    problem = Problem(checked, Options(order))
    method = problem.method(method, b).name
    steps = check_count((200 if method in FRACTIONAL else 10) if steps is None else steps, "steps")
    first = fewest_values(checked.model, len(checked.names))
    turns = [np.arange(start + 1, size + 1) / size for start, size in zip(first, checked.sizes, strict=True)]
    arrivals = np.repeat(np.arange(len(turns)), list(map(len, turns)))[np.argsort(np.concatenate(turns), kind="stable")]
    sizes = np.array(
        [first + np.bincount(arrivals[:count], minlength=len(first)) for count in _spread(len(arrivals), steps)]
    )

    hypotheses = checked.model.hypotheses(checked.names)
    log_bf, error = np.empty((2, len(sizes), len(hypotheses), len(hypotheses)))
    status = np.empty(len(sizes), np.int32)
    for step, row in enumerate(sizes):
        log_bf[step], error[step], status[step] = on_part(problem, list(map(np.arange, row)), method, b)
    raise_or_warn(status[-1], f"The {method.upper()}")
    return Accumulation(sizes.sum(axis=1), sizes, log_bf, error, status, method, hypotheses)
