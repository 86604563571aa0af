"""The influence of each observation on a Bayes factor."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxbf._analysis.partial_data import on_part, require_raw
from jaxbf._analysis.user_data import check_user_data
from jaxbf._display import Block, Heading, Printable, Table, from_log, hypothesis_table
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.precision import in_float64
from jaxbf._errors import InputError
from jaxbf._factors import core
from jaxbf._factors.problem import Problem, raise_or_warn
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._result import pairs
from jaxbf._training.options import Options

if TYPE_CHECKING:
    import pandas as pd

_MOST_LEFT_OUT = 20_000
_ROWS_SHOWN = 5


@dataclass(frozen=True, repr=False, eq=False)
class Influence(Printable):
    """The result of `influence`. Axis 0 of each array but ``log_bf`` runs over the observations, group by group.

    Attributes:
        log_bf: The result for all the data, shape (q, q).
        group, position, value: Each observation's group, its place there from 0, and its value.
        slope: The derivative of ``log_bf`` with respect to the observation.
        leave_one_out: ``log_bf`` without it; NaN where that does not exist or was not asked for.
        error, status: Those of ``leave_one_out``.
        method: As given.
        hypotheses: The hypotheses in words.

    >>> import jaxbf
    >>> found = jaxbf.influence(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> found.slope.shape
    (7, 2, 2)
    """

    log_bf: np.ndarray
    group: np.ndarray
    position: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    leave_one_out: np.ndarray
    error: np.ndarray
    status: np.ndarray
    method: str
    hypotheses: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each observation."""
        import pandas as pd

        columns = {"group": self.group, "position": self.position, "value": self.value}
        for j, i in pairs(len(self.hypotheses)):
            name = f"log_B{j + 1}{i + 1}"
            columns |= {f"{name}_slope": self.slope[:, j, i], f"{name}_without": self.leave_one_out[:, j, i]}
        return pd.DataFrame(columns | {"error": self.error.max((1, 2)), "status": self.status})

    def _blocks(self) -> list[Block]:
        change = np.nan_to_num(abs(self.leave_one_out - self.log_bf))
        size = (change if change.any() else abs(self.slope)).reshape(len(change), -1)
        rows = []
        for row in np.argsort(-size.max(axis=1))[:_ROWS_SHOWN]:
            j, i = sorted(divmod(int(size[row].argmax()), len(self.log_bf)), reverse=True)
            figures = (
                from_log(self.log_bf[j, i]),
                from_log(self.leave_one_out[row, j, i]),
                f"{self.slope[row, j, i]:.3g}",
            )
            rows.append(
                (
                    self.group[row],
                    str(self.position[row]),
                    f"{self.value[row]:.6g}",
                    f"H{j + 1} against H{i + 1}",
                    *figures,
                )
            )
        header = ("group", "position", "value", "Bayes factor of", "B", "B without it", "slope of log B")
        missing = np.count_nonzero(self.status[np.isnan(self.leave_one_out[:, 1, 0])])
        return [
            Heading(f"The observations that most influence the {self.method.upper()}"),
            hypothesis_table(self.hypotheses),
            Table(header, rows, "lrrlrrr"),
            *([f"For {missing} observations the rest of the data give no result; see status."] if missing else []),
        ]


def _derivatives(model: Model, sample: Sample, method: core.Method) -> tuple[Array, core.Factor]:
    def log_bf(values: Array) -> tuple[Array, core.Factor]:
        prepared = core.prepare(model, replace(sample, values=values))
        factor = core.single(model, prepared, method)
        return factor.log_bf[np.tril_indices(len(factor.log_bf), -1)], factor

    return jax.jacrev(log_bf, has_aux=True)(sample.values)


_compiled = CachedJit(_derivatives)


@in_float64
def influence(
    model: Model,
    data: Any,
    *,
    value: Any = None,
    group: Any = None,
    paired: Any = False,
    method: str = "fbf",
    b: Any = None,
    leave_one_out: bool = True,
    nan_policy: str = "raise",
    order: int | None = None,
    scale: Any = None,
    **reading: Any,
) -> Influence:
    """Return the derivative of log B with respect to each observation, and log B without that observation.

    The other arguments are those of `analyze`. A leave-one-out value is exactly what ``method`` gives for the
    remaining data, so a named or default ``b`` follows their size. Of matched columns the whole row is left out.

    >>> import jaxbf
    >>> found = jaxbf.influence(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> found.slope[:, 1, 0].round(2)
    array([-0.09,  0.2 , -0.59,  0.48, -0.02,  0.41, -0.38])
    """
    checked = require_raw(check_user_data(model, data, nan_policy, paired, value=value, group=group, **reading))
    if leave_one_out and checked.n.sum() > _MOST_LEFT_OUT:
        raise InputError(f"Leave-one-out is limited to {_MOST_LEFT_OUT:,} observations; pass leave_one_out=False.")
    problem = Problem(checked, Options(order, scale=scale))
    sample, chosen = problem.data, problem.method(method, b)
    (lower, whole), method = jax.device_get(_compiled(problem.model, sample, chosen)), chosen.name
    raise_or_warn(whole.status, f"The {method.upper()}")
    groups, positions = np.nonzero(sample.mask)
    slope = np.zeros((len(groups), *whole.log_bf.shape))
    slope[(slice(None), *np.tril_indices(len(whole.log_bf), -1))] = lower[:, groups, positions].T

    without, error, status = (np.full_like(slope, np.nan), np.full_like(slope, np.nan), np.zeros(len(slope), np.int32))
    for row, (own, position) in enumerate(zip(groups, positions, strict=True) if leave_one_out else ()):
        loses = [index == own or checked.model.data_kind.shares_rows for index in range(len(checked.sizes))]
        rest = [np.delete(np.arange(n), position if lost else []) for lost, n in zip(loses, checked.sizes, strict=True)]
        without[row], error[row], status[row] = on_part(problem, rest, method, b)
    names, values = np.array(checked.names, dtype=object)[groups], np.concatenate(checked.data)
    hypotheses = checked.model.hypotheses(checked.names)
    return Influence(
        whole.log_bf, names, positions, values, slope - slope.swapaxes(1, 2), without, error, status, method, hypotheses
    )
