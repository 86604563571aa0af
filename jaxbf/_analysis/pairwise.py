"""Post hoc comparisons of the levels of a factor, by JZS t tests with prior odds that allow for their number."""

import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbf._analysis.report import plain
from jaxbf._arguments import check_scalar
from jaxbf._checks import check_user_data
from jaxbf._display import Block, Heading, Printable, Table, from_log, probability, with_interval
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.settings import in_float64
from jaxbf._errors import InputError
from jaxbf._families import intervals
from jaxbf._families.jzs import ANY, DEFAULT_SCALE, effect_marginals
from jaxbf._protocol.capabilities import CrossedFactors
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import CellData

if TYPE_CHECKING:
    import pandas as pd

MOST_COMPARISONS, _ORDER = 5000, 128


class Comparison(NamedTuple):
    """Two levels, with the difference of the first less the second and its 95% interval.

    ``log_bf`` is log B for a difference, uncorrected. ``at`` names the level of the other factor, if there is one.
    """

    first: str
    second: str
    at: str | None
    paired: bool
    n: int
    difference: float
    low: float
    high: float
    t: float
    log_bf: float
    error: float
    prior_odds: float

    @property
    def log_posterior_odds(self) -> float:
        return self.log_bf + math.log(self.prior_odds)


@dataclass(frozen=True, repr=False, eq=False)
class Pairwise(Printable):
    """The result of `pairwise`.

    >>> import jaxbf
    >>> found = jaxbf.pairwise(jaxbf.Anova(), {"a": [5.1, 4.4, 6.0], "b": [3.2, 4.1, 3.6]})
    >>> found.comparisons[0].prior_odds
    1.0

    Attributes:
        factor, by: The factor whose levels are compared, and that within whose levels they are, or None.
        comparisons: A named tuple for each pair, with the fields that `to_frame` has as columns.
        scale: The scale of each test's Cauchy prior.
        notes: What was left out.
    """

    factor: str
    by: str | None
    comparisons: tuple[Comparison, ...]
    scale: float
    notes: tuple[str, ...]

    @property
    def log_bf(self) -> np.ndarray:
        """Each pair's log Bayes factor for a difference, without the correction."""
        return np.array([one.log_bf for one in self.comparisons])

    @property
    def log_posterior_odds(self) -> np.ndarray:
        """Each pair's log posterior odds of a difference, which allow for the number of comparisons."""
        return np.array([one.log_posterior_odds for one in self.comparisons])

    def _rows(self) -> list[dict[str, Any]]:
        with np.errstate(over="ignore"):
            return [
                one._asdict() | {"bayes_factor": np.exp(one.log_bf), "posterior_odds": np.exp(one.log_posterior_odds)}
                for one in self.comparisons
            ]

    def to_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each pair."""
        import pandas as pd

        return pd.DataFrame(self._rows())

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain Python values that are valid in strict JSON."""
        return plain(vars(self) | {"comparisons": self._rows()})

    def _blocks(self) -> list[Block]:
        rows = [
            (
                *[one.at or ""] * bool(self.by),
                f"{one.first} − {one.second}",
                *with_interval(one.difference, one.low, one.high),
                from_log(one.log_bf),
                from_log(odds := one.log_posterior_odds),
                probability(0.5 + 0.5 * math.tanh(odds / 2)),
            )
            for one in self.comparisons
        ]
        first, header = self.comparisons[0], ("difference", "95% interval", "JZS", "posterior odds", "P(difference)")
        return [
            Heading(f"The levels of {self.factor}, by {'paired ' * first.paired}JZS t tests"),
            Table((*filter(None, [self.by]), self.factor, *header), rows, "l" * bool(self.by) + "lrlrrr"),
            f"The prior odds of each difference are {first.prior_odds:.3g}, so that all the means are equal with "
            f"probability ½. The prior of a difference is Cauchy with the scale {self.scale:.3g}. The Bayes factors "
            "and the intervals are not corrected.",
            *(f"Note: {note}" for note in self.notes),
        ]


@CachedJit
def _t_tests(t: Any, n: Any, scale: Any) -> tuple[Any, Any]:
    found = lax.map(lambda row: effect_marginals(((ANY,),), row[0], row[1], scale, _ORDER)[:2], (t, n))
    return found[0][:, 0, 0], jnp.asarray(found[1])[:, 0, 0]


@in_float64
def pairwise(
    model: Model,
    data: Any,
    factor: str | None = None,
    *,
    by: str | None = None,
    scale: float = DEFAULT_SCALE,
    nan_policy: str = "raise",
    **reading: Any,
) -> Pairwise:
    """Compare each pair of a factor's levels by a JZS t test, which is paired for a within-subject factor.

    A subject's values are averaged over the other within-subject factors, and covariates play no part. As in JASP, the
    prior probability that all k means are equal is ½, so that of one pair's equality is ½^(2/k). With ``by``, that
    probability holds for all its levels together.

    Args:
        model: A `FactorialAnova`, an `Anova` or a `RepeatedMeasures`.
        data, nan_policy, **reading: As in `analyze`.
        factor: The factor whose levels are compared. It can be omitted if there is only one.
        by: Another factor, within each level of which they are compared.
        scale: The scale of the Cauchy prior.

    >>> import jaxbf
    >>> groups = {"a": [5.1, 4.4, 6.0, 5.2], "b": [3.2, 4.1, 3.6, 3.0], "c": [4.9, 5.5, 4.6, 5.8]}
    >>> jaxbf.pairwise(jaxbf.Anova(), groups).log_bf.round(2)
    array([ 2.  , -0.65,  2.4 ])

    References:
        Westfall, Johnson and Utts (1997).
    """
    checked = check_user_data(model, data, nan_policy, **reading)
    if not isinstance(checked.model, CrossedFactors) or checked.is_summary:
        raise InputError("pairwise takes the observations of a FactorialAnova, an Anova or a RepeatedMeasures.")
    if not (scale := float(check_scalar(scale, "scale"))) > 0:
        raise InputError(f"scale is {scale:g}; give a positive number.")
    cells = checked.model.cell_data(checked.groups(), checked.names)
    if list(cells.levels) == [""]:
        # The one factor of plain groups has no name, and so answers to any.
        cells = cells.renamed(factor := factor or checked.model.data_kind.group_noun)
    factor = factor or (next(iter(cells.levels)) if len(cells.levels) == 1 else "")
    if unknown := [name for name in (factor, *filter(None, [by])) if name not in cells.levels or factor == by]:
        raise InputError(
            f"{unknown[0]!r} is no factor to compare or to split by; choose from {', '.join(cells.levels)}."
        )
    levels, parts = cells.levels[factor], cells.levels[by] if by else [None]
    if (count := len(parts) * math.comb(len(levels), 2)) > MOST_COMPARISONS:
        raise InputError(f"There are {count:,} pairs, above the limit of {MOST_COMPARISONS:,}; choose fewer levels.")

    is_paired, pairs = factor in cells.cells, list(itertools.combinations(range(len(levels)), 2))
    chosen = [(pair, part) for part in range(len(parts)) for pair in pairs]
    found = [
        _samples(cells, [{factor: at} | ({by: part} if by else {}) for at in pair], is_paired) for pair, part in chosen
    ]
    n = np.array([list(map(len, samples)) for samples, _ in found], float)
    freedom, sizes = n.sum(axis=1) - n.shape[1], np.maximum(n, 1)
    with np.errstate(all="ignore"):
        means = np.array([[x.sum() for x in samples] for samples, _ in found]) / sizes
        squares = [
            sum(((x - m) ** 2).sum() for x, m in zip(own[0], row, strict=True))
            for own, row in zip(found, means, strict=True)
        ]
        gaps, errors = means @ [1, -1][: n.shape[1]], np.sqrt(squares / freedom * (1 / n).sum(axis=1))
    if (is_void := ~((n.min(axis=1) > 0) & (errors > 1e-14 * abs(means).max(axis=1)) & np.isfinite(errors))).any():
        one, other = (levels[at] for at in chosen[is_void.argmax()][0])
        raise InputError(f"{one} and {other} have too few values, or none that vary, so they have no t test; add data.")
    log_bf, error = map(np.asarray, _t_tests(gaps / errors, n, scale))
    odds, ends = 2 ** (2 / (len(levels) * len(parts))) - 1, intervals.student([""] * count, gaps, errors, freedom)
    figures = np.column_stack([[one[1:] for one in ends], gaps / errors, log_bf, error, np.full(count, odds)]).tolist()
    comparisons = tuple(
        Comparison(levels[i], levels[j], parts[part], is_paired, int(size), *own)
        for ((i, j), part), size, own in zip(chosen, n.sum(axis=1), figures, strict=True)
    )
    notes = ["Each comparison leaves out the subjects that lack one of its cells."] * any(lost for _, lost in found)
    return Pairwise(factor, by, comparisons, scale, (*checked.notes, *notes))


def _samples(cells: CellData, sides: list[dict[str, int]], is_paired: bool) -> tuple[list[np.ndarray], bool]:
    """Return the subjects' means at two sets of levels, or their differences, and whether any subject has none."""
    means = [cells.subject_means(side) for side in sides]
    means = [means[0] - means[1]] if is_paired else means
    return [own[~np.isnan(own)] for own in means], any(np.isnan(own).any() for own in means)
