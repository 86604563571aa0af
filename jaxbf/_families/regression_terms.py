"""The base of the regressions: their formula, their coefficients, and the terms that they test."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxbf._constraints.parsing import Source, parse
from jaxbf._constraints.statements import Statements, of_equalities, read_statements
from jaxbf._engine.settings import EPSILON, namespace
from jaxbf._errors import InputError
from jaxbf._families.constrained import CoefficientModel
from jaxbf._formula import read_formula
from jaxbf._inputs.design.design_matrix import Layout, arranged_table, as_recorded, plain_layout
from jaxbf._inputs.design.term_coding import FULL, Block, spelled
from jaxbf._inputs.published import RegressionSummary
from jaxbf._observations import Rows
from jaxbf._protocol.columns import as_outcomes
from jaxbf._protocol.mathematics import Term
from jaxbf._protocol.model import Arranged, with_parameters
from jaxbf._protocol.reporting import Estimate, Estimated
from jaxbf._tables.reading import Reading

_COLLINEAR = 1e-10
NORMAL = None, "normal", "gaussian"


@dataclass(frozen=True)
class RegressionTerms(CoefficientModel):
    """A regression of any family. ``truth`` names the truth whose parameters are its coefficients."""

    formula: str | None = field(default=None, metadata={"static": True})
    constraints: Any = field(default=None, kw_only=True, metadata={"static": True})
    intercept: bool = field(default=True, kw_only=True, metadata={"static": True})
    family: str | None = field(default=None, kw_only=True, metadata={"static": True})
    _layout: Any = field(default=None, init=False, repr=False, compare=False, metadata={"static": True})

    subject = "the coefficients"
    diverges_if_constant = "never"
    truth: ClassVar[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        # Stored studies of linear regressions name no family.
        object.__setattr__(self, "family", None if self.family in NORMAL else self.family)
        if self.formula is not None and not self.intercept:
            raise InputError('intercept=False is for arrays. In a formula write "- 1".')
        if self.formula is not None:
            read_formula(self.formula, ())

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        if isinstance(data, tuple | list) and len(data) == 2 and not isinstance(data[0], Rows):
            data = Rows(*data)
        if not isinstance(data, Reading):
            return Arranged(self, _recorded(data, self.data_kind.column == "trials"))
        layout, arranged, question = arranged_table(self, data)
        model, cautions = self._with(layout), reference_warnings(layout, self.constraints or ())
        require_plain_cells(layout, self.constraints or ())
        if question and model._statements.has_direction:
            raise InputError(question)
        for caution in cautions:
            warnings.warn(caution, stacklevel=5)
        return arranged._replace(model=model, warnings=tuple(cautions))

    def for_groups(self, names: Sequence[str], covariates: int | None = None) -> Self:
        if covariates is None and self._layout and self._layout.is_of_table and not self.formula:
            return self
        if covariates is None:
            raise InputError(
                "Regression needs predictors: a formula and a frame, or the arrays (X, y). In a study take "
                f"jaxbf.{self.truth} as the truth, or a sampler that returns jaxbf.Rows(X, y)."
            )
        layout = self._layout
        if layout and layout.is_of_table and layout.means.shape == (len(names), len(layout.names) - covariates):
            return self
        return self._with(plain_layout(self.formula, self.group_names(names), covariates, self.intercept))

    def require_fit(self, data: Sequence[Any], covariates: Sequence[Any]) -> None:
        """Raise an error if these concrete groups and covariates make an integral diverge. `RegressionRows` asks."""
        require_full_rank(self._layout, data, covariates)

    def _coded(self, layout: Layout) -> Layout:
        """Return the coefficients that the model estimates, given those of a linear regression."""
        return layout

    def _with(self, layout: Layout) -> Self:
        layout = self._coded(layout)
        if self.constraints is not None:
            statements = read_statements(self.constraints, layout.names, layout.aliases)
        elif layout.terms:
            statements = of_equalities(
                [f"without {term.name}" for term in layout.terms], [term.rows for term in layout.terms]
            )
        else:
            statements = of_equalities([f"{layout.names[0]} = 0"], [np.eye(1, 2)])
        return with_parameters(self, {"_layout": layout, "_statements": statements})

    def terms(self) -> tuple[Term, ...]:
        return self._layout.terms if self.constraints is None else ()

    def with_subsets(self, included: np.ndarray) -> Self:
        none = self.terms()[0].rows[:0]
        dropped = [[term.rows for term, held in zip(self.terms(), row, strict=True) if not held] for row in included]
        return with_parameters(
            self, {"_statements": Statements.of_rows([np.vstack([none, *rows]) for rows in dropped])}
        )

    def classical_statements(self) -> dict[str, np.ndarray]:
        return {"f_test": np.vstack([term.rows for term in self._layout.terms])} if self._layout.terms else {}

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        if isinstance(data, RegressionSummary):
            return []
        titles = self._layout.titles
        return self.coefficient_estimates(statistics, titles, np.eye(len(titles), len(titles) + 1))

    def null_value(self, groups: int) -> float | None:
        return 0.0

    def plotted(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        if not estimates:
            return []
        rows = reported_combinations(self._layout, data)
        return self.quoted(statistics, rows.contrasts | rows.slopes) or estimates

    def quoted_rows(self, found: Estimated) -> dict[str, np.ndarray]:
        return quotable_combinations(self._layout, found.data) if found.estimates else {}

    def is_slope(self, row: np.ndarray) -> bool:
        return bool(row[list(self._layout.slopes)].sum() > 0 and not np.delete(row, self._layout.slopes).any())

    def provisos(self) -> list[str]:
        return terms_at_zero(self._layout.codings) if self.terms() else []

    def cautions_on_values(self, data: Sequence[Any], names: Sequence[str]) -> list[str]:
        return [] if self.constraints is None else unlike_scales(self._layout, self._statements, data)

    def true_point(self, family: str, parameters: dict[str, Any]) -> Any:
        if family != self.truth:
            return None
        means = parameters["mean"]
        means = means[1:] - means[0] if self._layout.with_intercept else means[: self._layout.means.shape[1]]
        return namespace(means).concatenate([means, parameters["slopes"]])


def require_full_rank(layout: Layout, data: Sequence[np.ndarray] | None, covariates: Sequence[np.ndarray]) -> None:
    """Raise an error that names the first column of [X y] which the earlier ones explain, if there is one.

    Without ``data`` it checks X alone.
    """
    rows, size = sum(map(len, covariates)), len(layout.names)
    if rows < (least := size + (data is not None)):
        raise InputError(
            f"There are {rows} rows for {size} coefficients. Add rows, or remove terms: it takes at least {least}."
        )

    def columns(step: int) -> np.ndarray:
        parts = zip(layout.means, covariates, data or [x[:, :0] for x in covariates], strict=True)
        return np.vstack(
            [np.c_[np.tile(indicators, (len(y[::step]), 1)), x[::step], y[::step]] for indicators, x, y in parts]
        )

    means = layout.means.shape[1]
    # If a subset of the rows has full rank then the whole matrix has, so a subset is tried first.
    for step in dict.fromkeys([max(rows // (20 * size + 1000), 1), 1]):
        whole = columns(step)
        whole = whole / np.maximum(abs(whole).max(axis=0), 1e-300)
        centred = whole - whole[0] * (np.arange(least) >= means) * (means > 0)
        triangle = np.linalg.qr(centred, mode="r")
        noise = np.maximum(
            3 * _COLLINEAR * np.linalg.norm(centred, axis=0), 16 * EPSILON * np.linalg.norm(whole, axis=0)
        )
        if not (is_lost := abs(np.diag(triangle)) <= noise).any():
            return
    lost = int(is_lost.argmax())
    if lost == size:
        raise InputError(
            "The predictors explain the response exactly, up to rounding (zero variance is left), so an integral "
            "diverges. Remove any that repeats it."
        )
    shares = abs(np.linalg.lstsq(whole[:, :lost], whole[:, lost])[0])
    others = ", ".join(name for name, share in zip(layout.titles, shares, strict=False) if share > 1e-6)
    hint = ", or pass intercept=False" * (others == "Intercept" and not layout.is_of_table)
    cause = (
        f"is collinear with {others}"
        if others
        else "is zero in every row, as for a combination of levels that never occurs"
    )
    raise InputError(
        f"The column {layout.titles[lost]} {cause}, so its coefficient has no value of its own. Remove a term{hint}."
    )


def _recorded(data: Any, takes_booleans: bool) -> Any:
    """Return one `Rows` or several, with float32 values as they were recorded."""
    if isinstance(data, Rows):
        return Rows(as_recorded(data.X), as_recorded(as_outcomes(data.y) if takes_booleans else data.y))
    if isinstance(data, Mapping):
        return {name: _recorded(part, takes_booleans) for name, part in data.items()}
    return [_recorded(part, takes_booleans) for part in data] if isinstance(data, list | tuple) else data


# The combinations of a regression's coefficients that people report: adjusted means, their contrasts and slopes.

# With more levels than this, each is contrasted with the first alone.
_FEW_LEVELS = 4
# Standard deviations that differ by this factor spoil a comparison of slopes.
_UNLIKE = 3.0


class Combinations(NamedTuple):
    """Rows (a, 0) for combinations a·β of the coefficients, each under its name."""

    means: dict[str, np.ndarray]
    contrasts: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]


def reported_combinations(layout: Layout, data: Sequence[Rows]) -> Combinations:
    """Return each factor's means at the covariates' averages, the differences between them, and the slopes."""
    count, unit = layout.means.shape[1], np.eye(len(layout.names), len(layout.names) + 1)
    factors = layout.adjusted_means
    if not layout.is_of_table and len(layout.means) > 1:
        average = np.vstack([rows.X for rows in data]).mean(axis=0)
        each = layout.means @ unit[:count] + average @ unit[count:]
        factors = (dict(zip((layout.with_intercept or layout).names, each, strict=False)),)
    word = "adjusted mean" if layout.slopes or len(factors) > 1 else "mean"
    means = {f"{word} of {level}": row for levels in factors for level, row in levels.items()}
    contrasts = {
        f"{one} − {other}": levels[one] - levels[other]
        for levels in factors
        for other, one in itertools.combinations(levels, 2)
        if len(levels) <= _FEW_LEVELS or other == next(iter(levels))
    }
    return Combinations(means, contrasts, {_slope_name(layout, at): unit[at] for at in layout.slopes})


def _slope_name(layout: Layout, at: int) -> str:
    """Return a slope's name. Under an interaction the slope holds only where the other variables' columns are 0."""
    own = set(layout.titles[at].split(":"))
    others = [x for title in layout.titles if own < set(parts := title.split(":")) for x in parts if x not in own]
    places = dict.fromkeys(f"the first level of {x.partition('[')[0]}" if "[" in x else f"{x} = 0" for x in others)
    return f"slope of {layout.titles[at]}" + f" at {' and '.join(places)}" * bool(places)


def _spreads(layout: Layout, data: Sequence[Rows]) -> np.ndarray:
    """Return the standard deviation of the column of each slope."""
    x = np.vstack([rows.X for rows in data])[:, np.array(layout.slopes, int) - layout.means.shape[1]]
    size = np.maximum(abs(x).max(axis=0), 1e-300)
    return size * (x / size).std(axis=0, ddof=1)


def quotable_combinations(layout: Layout, data: Sequence[Rows]) -> dict[str, np.ndarray]:
    """Return the contrasts and the slopes, and what stands for a term that has neither: an average or a coefficient."""
    _, contrasts, slopes = reported_combinations(layout, data)
    unit, meanings = np.eye(len(layout.names), len(layout.names) + 1), dict(layout.aliases)
    found = contrasts | slopes
    for term in layout.terms:
        if isinstance(average := meanings.get(term.name), tuple):
            found[f"average slope of {term.name}"] = np.append(average, 0.0)
    own = [at for at, title in enumerate(layout.titles) if at not in layout.slopes and (":" in title or not found)]
    return found | {layout.titles[at]: unit[at] for at in own}


def unlike_scales(layout: Layout, statements: Statements, data: Sequence[Rows]) -> list[str]:
    """Return a warning if a constraint compares the slopes of predictors whose spreads are far apart."""
    spreads, places = _spreads(layout, data), np.array(layout.slopes, int)
    for statement in statements:
        for row in np.vstack([statement.equal, *statement.pieces]):
            (used,) = np.nonzero((row[places] != 0) & (spreads > 0))
            # A user who multiplies each slope by its predictor's spread has already made them comparable.
            sizes = spreads[used] / abs(row[places[used]])
            if len(used) > 1 and min(sizes.max() / sizes.min(), spreads[used].max() / spreads[used].min()) > _UNLIKE:
                one, other = (used[at] for at in (sizes.argmax(), sizes.argmin()))
                names = [layout.titles[places[at]] for at in (one, other)]
                return [
                    f'The hypothesis "{statement.text}" compares the slopes of {names[0]} and {names[1]}, which are on '
                    f"unlike scales (SD {spreads[one]:.3g} and {spreads[other]:.3g}), so the result depends on their "
                    "units. To compare their importance, standardise them, as with scale(x) in a formula."
                ]
    return []


# Hypotheses whose meaning depends on which level of a factor comes first, or on where a covariate is 0.


def reference_warnings(layout: Layout, lines: Sequence[str]) -> list[str]:
    """Return a warning for each way in which the hypotheses rest on a first level, or on a covariate's zero."""
    size, terms = len(layout.names), len(layout.codings)
    # The text is read again with a column for each term's reference level, since "low > 0" and "low > placebo" give
    # the same row, and only the first depends on the coding. The averages, which never do, share one more column.
    aliases = {
        name: size + terms if isinstance(at, tuple) else at if at >= 0 else size - 1 - at for name, at in layout.aliases
    }
    averaged = {name for name, at in layout.aliases if isinstance(at, tuple)}
    own = (f"\0{name}" if name in averaged else name for name in layout.names)
    names = (*own, *(f"\0{at}" for at in range(terms + 1)))
    found: dict[str, str] = {}
    for one in (one for line in lines for one in parse(Source(line, names, aliases))):
        for row in np.vstack([one.equal, one.order]):
            for fault in _faults(layout.codings, row[:size], row[size : size + terms], one.equal[:, :size]):
                found.setdefault(fault, one.text)
    return [f'The hypothesis "{text}" {fault}' for fault, text in found.items()]


def require_plain_cells(layout: Layout, lines: Sequence[str]) -> None:
    """Raise an error if a cell such as low:south is set against a number. It could mean a mean or an interaction."""
    orders = {len(one.variables) for one in layout.codings if one.is_interaction}
    redefined = {
        name
        for name, at in layout.aliases
        if isinstance(at, tuple) and name.count(":") + 1 in orders and not name.startswith("average(")
    }
    # The text is read again with one more column, which adds up the weights of the cells.
    aliases = {name: (*at, float(name in redefined)) if isinstance(at, tuple) else at for name, at in layout.aliases}
    names = (*layout.names, "\0")
    for one in (one for line in lines if redefined for one in parse(Source(line, names, aliases))):
        if (abs(np.vstack([one.equal, one.order])[:, -2]) > 1e-12).any():
            raise InputError(
                f'In the hypothesis "{one.text}", a name with a colon could be a mean or a slope at that level, or the '
                "coefficient of the interaction. Compare it with another, as in a:x > b:x, or write average(a:x) for "
                "the mean or the slope."
            )


def terms_at_zero(codings: Sequence[Block]) -> list[str]:
    """Return a sentence for each term that is tested only where a covariate that it interacts with is 0."""
    found = []
    for term in (one for one in codings if one.variables):
        zeros = [name for name, at in _held(term, filter(term.is_within, codings)).items() if at == "0"]
        if zeros:
            found.append(f"The effect of {':'.join(term.variables)} is tested where {' and '.join(zeros)} is 0.")
    return found


def _held(term: Block, others: Iterable[Block]) -> dict[str, str]:
    """Return the value of each further variable at which the other terms drop out, unless they do so on average."""
    return {
        name: f"{other.first_cell[name]} (its first level)" if name in other.levels else "0"
        for other in others
        for name in other.variables
        if name not in term.variables and (name in other.levels or not other.is_centred)
    }


def _faults(codings: Sequence[Block], row: np.ndarray, references: np.ndarray, equal: np.ndarray) -> Iterator[str]:
    unused = [one for one in codings if not row[one.columns].any()]
    for term, reference in zip(codings, references, strict=True):
        if not (weights := row[term.columns]).any():
            continue
        is_contrast = abs(weights.sum() + reference) <= 1e-12 * abs(weights).sum()
        # An interaction makes the effect of a term differ by level. And a mean, unlike a contrast of means, moves with
        # every other factor.
        is_mean = term is codings[0] and not term.covariates and not is_contrast
        if held := _held(term, (one for one in unused if term.is_within(one) or (is_mean and not one.covariates))):
            where = " and ".join(f"{name} is {value}" for name, value in held.items())
            cause = "the model has other factors" if is_mean else "the model has an interaction"
            remedy = f"write each name as in average({spelled(term.variables, term.first_cell, FULL)})"
            if not term.variables:
                cause, remedy = "it concerns the intercept", f"write each covariate as in center({next(iter(held))})"
            yield f"holds only where {where}, because {cause}. For the average over {' and '.join(held)}, {remedy}."
        # A term that is set to zero as a whole is zero under any coding.
        is_zero = not np.delete(equal, term.columns, axis=1).any() and _rank(equal) == len(term.columns)
        # With two levels, a difference can only be from the other one. Contrasts lose a single reference level.
        is_open = term.omitted and any(len(levels) > 2 for levels in term.levels.values())
        if is_open and not is_zero and not (is_contrast and term.omitted == 1):
            baseline = ":".join(term.first_cell.values())
            yield (
                f"uses coefficients of {':'.join(term.variables)}, which are differences from the reference level "
                f'{baseline}. To leave no doubt, compare levels by name, as in "b > a" in place of "b > 0".'
            )


def _rank(rows: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(rows)) if rows.size else 0
