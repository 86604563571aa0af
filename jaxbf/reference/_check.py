"""The comparison of the JAX path and the SciPy path on one data set."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxbf._arguments import check_scalar
from jaxbf._display import by_sentence
from jaxbf._errors import InputError, Status
from jaxbf._factors import methods as jax_path
from jaxbf._factors.availability import INTRINSIC, methods_of, require_used, usual_method, why_unavailable
from jaxbf._protocol.model import Model
from jaxbf._result import BayesFactors
from jaxbf.reference import _methods
from jaxbf.reference._methods import reference_for
from jaxbf.reference._training import default_subset_size


class Row(NamedTuple):
    """One quantity as each path computed it, with the difference that is allowed."""

    method: str
    quantity: str
    jax: float
    scipy: float
    allowed: float
    reliable: bool = True

    @property
    def difference(self) -> float:
        return abs(self.jax - self.scipy)

    @property
    def agrees(self) -> bool:
        return self.verdict != "DIFFERS"

    @property
    def verdict(self) -> str:
        if self.difference <= self.allowed < np.inf:
            return "ok"
        # When a few samples dominate a random subset, correct code too can exceed its standard errors.
        return "inconclusive" if not self.reliable and np.isfinite(self.difference) else "DIFFERS"


@dataclass(frozen=True, repr=False)
class Agreement:
    """The outcome of `check`. Print it for a table; it is true when the paths agree.

    Attributes:
        rows: Named tuples with ``method``, ``quantity``, ``jax``, ``scipy``, ``difference``, ``allowed``
            and ``verdict``: "ok", "DIFFERS", or "inconclusive" if a difference is too large but comes from
            a random subset that a few samples dominate.
        notes: Sentences on random subsets, statuses and methods that gave no result.

    >>> import jaxbf
    >>> jaxbf.reference.check(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]]).agrees
    True
    """

    rows: tuple[Row, ...]
    notes: tuple[str, ...] = ()

    @property
    def agrees(self) -> bool:
        """Whether no row differs."""
        return all(row.agrees for row in self.rows)

    def __bool__(self) -> bool:
        return self.agrees

    def __repr__(self) -> str:
        verdict = "agree" if self.agrees else "DISAGREE"
        lines = [
            f"The JAX path and the SciPy reference {verdict}.",
            "",
            f"{'method':8}{'quantity':12}{'JAX':>18}{'SciPy':>18}{'difference':>12}{'allowed':>10}",
        ]
        lines += [
            f"{row.method.upper():8}{row.quantity:12}{row.jax:18.11g}{row.scipy:18.11g}"
            f"{row.difference:12.1e}{row.allowed:10.1e}  {row.verdict}"
            for row in self.rows
        ]
        return "\n".join([*lines, "", *self.notes]).rstrip()


def check(
    model: Model,
    data: Any,
    b: Any = None,
    *,
    nan_policy: str = "raise",
    tolerance: float = 1e-8,
    max_training_samples: int | None = None,
    subset_size: int | None = None,
    seed: int = 0,
    order: int | None = None,
) -> Agreement:
    """Compute every method that applies with both JAX and SciPy, and compare.

    Two log Bayes factors agree if they differ by no more than the sum of their ``error`` estimates plus
    ``tolerance`` · max(1, |log B|). When no subset is drawn, the numbers of training samples must be equal,
    but for censored data, where the paths count different things.

    Args:
        model, data, b, nan_policy: As in `jaxbf.fbf`.
        tolerance: Relative difference allowed on top of the error estimates.
        max_training_samples, subset_size, seed: For the reference alone. By default it turns to a random
            subset when all samples would take more than seconds, which makes the check coarser.
        order: For the JAX path alone, which otherwise runs with its defaults.

    >>> import jaxbf
    >>> jaxbf.reference.check(jaxbf.GammaMeans(), [[1.2, 0.4, 2.9], [3.1, 7.5, 4.4]]).agrees
    True
    """
    checked = _methods.check_concrete(model, data, nan_policy, b)
    groups = len(checked.names)
    if check_scalar(tolerance, "tolerance") < 0:
        raise InputError(f"tolerance must not be negative, but is {tolerance}.")
    # Slow references, and those for censored data, set lower limits of their own.
    if max_training_samples is None and not (checked.events or reference_for(checked.model).budget):
        max_training_samples = 2 * default_subset_size(groups)
    # The options are checked here, so that a bad one is not mistaken for a method that has no result.
    sampling = _methods.checked_sampling(max_training_samples, subset_size, seed)
    accuracy: dict[str, Any] = {} if order is None else {"order": order}

    if not checked.is_summary:
        # The data go back to their original precision, which decides what counts as a tie.
        types = [np.float64 if epsilon < 1e-10 else np.float32 for epsilon in checked.epsilon]
        checked = replace(checked, data=[x.astype(kind) for x, kind in zip(checked.data, types, strict=True)])
        model, data = checked.model, dict(zip(checked.names, checked.groups(), strict=True))
    elif checked.omitted:
        model, data = checked.model, replace(checked.data, names=checked.names)
    first = usual_method(checked.model)
    require_used(checked.model, (first,), b)
    expected = getattr(_methods, first)(model, data, b)
    found = getattr(jax_path, first)(model, data, b, **accuracy)
    rows, remarks = _compare(found, expected, tolerance), {first: _remarks(found, expected)}
    for method in methods_of(checked.model):
        if method == first or why_unavailable(checked.model, method, checked.n, checked.is_summary):
            continue
        fraction = {"b": b} if method == "afbf" else {}
        on_jax = _attempt(getattr(jax_path, method), model, data, **accuracy, **fraction)
        on_scipy = _attempt(getattr(_methods, method), model, data, **(sampling if method in INTRINSIC else fraction))
        remarks[method] = _remarks(on_jax, on_scipy)
        if isinstance(on_jax, BayesFactors) and isinstance(on_scipy, BayesFactors):
            rows += _compare(on_jax, on_scipy, tolerance, same_counting=not checked.events)
        elif isinstance(on_jax, BayesFactors) or isinstance(on_scipy, BayesFactors):
            rows.append(Row(method, "log B21", _log_b21(on_jax), _log_b21(on_scipy), 0.0))
    return Agreement(tuple(rows), by_sentence((method, text) for method in remarks for text in remarks[method]))


def _attempt(method: Any, model: Model, data: Any, **options: Any) -> BayesFactors | str:
    try:
        return method(model, data, **options)
    except InputError as error:
        return str(error)


def _log_b21(result: BayesFactors | str) -> float:
    return np.nan if isinstance(result, str) else float(result.log_bf[1, 0])


def _compare(found: BayesFactors, expected: BayesFactors, tolerance: float, same_counting: bool = True) -> list[Row]:
    method, rows = expected.method, []
    allowed = np.asarray(found.error) + expected.error + tolerance * np.maximum(1, abs(expected.log_bf))
    reliable = not (int(found.status) | int(expected.status)) & Status.UNRELIABLE_SUBSET
    for i, j in combinations(range(len(allowed)), 2):
        jax, scipy = float(found.log_bf[j, i]), float(expected.log_bf[j, i])
        rows.append(Row(method, f"log B{j + 1}{i + 1}", jax, scipy, float(allowed[j, i]), reliable))
    if (
        same_counting
        and not (found.subsampled or expected.subsampled)
        and found.training_used != expected.training_used
    ):
        rows.append(Row(method, "samples", float(found.training_used), float(expected.training_used), 0.0))
    return rows


def _remarks(on_jax: BayesFactors | str, on_scipy: BayesFactors | str) -> list[str]:
    remarks = []
    for path, result in (("JAX", on_jax), ("SciPy", on_scipy)):
        if isinstance(result, str):
            remarks.append(f"{path} gave no result. {result}")
            continue
        if result.subsampled:
            remarks.append(
                f"{path} used a random subset of {int(result.training_used):,} of the "
                f"{float(result.training_total):.3g} training samples, so the allowed error is wider."
            )
        if result.status:
            remarks.append(f"{path} reports: {result.message}")
    return remarks
