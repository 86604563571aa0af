"""The summary table of a study, and its rates with their Monte Carlo errors."""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from jaxbf._errors import Status
from jaxbf._studies.grid import as_given
from jaxbf._studies.tallies import COUNTS, OUTCOMES, SUMS, Arrays, plain_outcomes

if TYPE_CHECKING:
    import pandas as pd

# A weighted rate that rests on fewer effective replicates than this has an unreliable standard error.
FEWEST_EFFECTIVE = 100
# A mean weight this far from 1 is off whatever its standard error. An event with this share of the squared weights
# holds the largest of them.
_FAR, _HOLDS_LARGEST = 0.1, 0.01
Z = 1.959963984540054


class Rate(NamedTuple):
    """A mean over replicates with its standard error and 95% interval, and the effective sample size behind it.

    A weighted rate is not ``reliable`` if that size is small, or if it holds the largest of weights that are off.
    """

    value: float
    se: float
    low: float
    high: float
    ess: float
    reliable: bool = True


UNKNOWN = Rate(math.nan, math.nan, math.nan, math.nan, math.nan)


class Denominator(NamedTuple):
    """The number of all replicates, which every rate is over, and if they are weighted the sums of w and w²."""

    replicates: float
    weights: tuple[float, float] | None = None

    def standard_error(self, total: float, squares: float) -> float:
        return math.sqrt(max(squares - total**2 / self.replicates, 0)) / self.replicates

    @property
    def missing_weight(self) -> float:
        """Return how far the weights' mean falls short of 1, or 0 if it is near enough.

        A proposal that seldom draws some of the truth's data leaves their weight out of the rates and of their errors.
        """
        if self.weights is None:
            return 0.0
        missing = 1 - self.weights[0] / self.replicates
        return missing if abs(missing) > min(max(3 * self.standard_error(*self.weights), 0.01), _FAR) else 0.0

    def rate(self, total: float, squares: float) -> Rate:
        """Return the rate. Without weights its interval is Clopper and Pearson's, which is exact."""
        n = self.replicates
        if math.isnan(total):
            return UNKNOWN
        value = total / n
        if self.weights is None:
            low = special.betaincinv(total, n - total + 1, 0.025) if total else 0.0
            high = special.betaincinv(total + 1, n - total, 0.975) if total < n else 1.0
            return Rate(value, self.standard_error(total, total), low, high, total)
        if not squares:
            return Rate(value, 0.0, 0.0, math.nan, 0.0, False)
        # The estimate is skewed to the right, so its interval is taken on the log scale.
        se, ess = self.standard_error(total, squares), total**2 / squares
        factor = math.exp(Z * se / value)
        # What is missing lies beyond the largest weights, so it does not touch a rare event with small ones.
        missing = self.missing_weight * (squares > _HOLDS_LARGEST * self.weights[1])
        low, high = value / factor + min(missing, 0), value * factor + max(missing, 0)
        return Rate(
            value, se, min(max(low, 0.0), 1.0), min(high, 1.0), ess, bool(ess >= FEWEST_EFFECTIVE and not missing)
        )


def shown(rate: float, high: float = math.nan) -> str:
    """Format a rate so that a small one keeps two digits. A rate without any event shows its upper bound."""
    if math.isnan(rate):
        return ""
    if rate == 0:
        return "0" if math.isnan(high) else f"0 (< {high:.2g})"
    return f"{rate:.4f}" if abs(rate) >= 0.001 else f"{rate:.1e}"


# The summary table of a study, computed from its tallies.

Row = dict[str, Any]
AXES = ("model", "truth", "sizes", "censoring", "b", "stop", "scale")
QUANTILES = {"n_q05": 0.05, "n_q25": 0.25, "n_median": 0.5, "n_q75": 0.75, "n_q95": 0.95}


def as_frame(table: Any) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(table)


def scenario_rows(cells: list[dict[str, Any]]) -> list[Row]:
    """Return a row that describes each scenario. True distributions vary slowest, and models fastest."""
    rows: list[Row] = []
    is_censored = any("censoring" in cell or "censoring" in cell.get("labels", ()) for cell in cells)
    for cell in cells:
        truth = {f"true_{name}": values for name, values in _truth_parameters(cell).items()}
        scheme = {"censoring": _scheme(cell.get("censoring"))} if is_censored else {}
        axes = {"model": cell["model"], "truth": describe_law(cell), "b": _fraction(cell)}
        labels = {name: as_given(label) for name, label in cell.get("labels", {}).items()}
        for parameters in cell["model_parameters"]:
            first = {"scenario": len(rows), "distribution": cell.get("name", cell["family"])}
            rows.append(first | truth | {"sizes": tuple(cell["sizes"])} | scheme | parameters | axes | labels)
    return rows


def _fraction(cell: dict[str, Any]) -> Any:
    if not {"fbf", "afbf"} & set(cell["methods"]):
        return math.nan
    return "follows n" if "stop" in cell and cell["stop"]["first_b"] != cell["b"] else as_given(cell["b"])


def _truth_parameters(law: dict[str, Any]) -> Row:
    """Return each parameter as one value or a tuple, with the text of its design prior in place of a drawn value."""
    values = {name: list(own) for name, own in law["parameters"].items()}
    for prior in law.get("priors", ()):
        for place in prior["places"]:
            values[prior["of"]][place] = describe_law(prior)
    return {name: _one_or_all(own) for name, own in values.items()}


def label_text(value: Any, digits: int = 4) -> str:
    if isinstance(value, tuple):
        texts = [label_text(part, digits) for part in value]
        return f"({', '.join(texts)})" if len(value) > 1 else texts[0]
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.{digits}g}"
    return "" if value is None else str(value)


def describe_law(law: dict[str, Any]) -> str:
    arguments = ", ".join(f"{name}={label_text(value, 10)}" for name, value in _truth_parameters(law).items())
    return law.get("name", law["family"]) + f"({arguments})" * bool(arguments)


def _scheme(described: dict[str, Any] | None) -> str:
    if described is None:
        return "none"
    numbers = ", ".join(f"{name}={_one_or_all(values)}" for name, values in described["parameters"].items())
    return f"{described['scheme']}({numbers})"


def _one_or_all(values: list[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else tuple(values)


class MethodTotals:
    """The tallies of one method in one scenario, from which its rates follow."""

    def __init__(self, cell: dict[str, Any], arrays: Arrays, model: int, method: int) -> None:
        self.cell, self.arrays, self.at = cell, arrays, (model, method)
        self.name, self.hypotheses = [*cell["methods"], *cell["tests"]][method], len(cell["prior"])
        self.test = method - len(cell["methods"]) if method >= len(cell["methods"]) else None
        self.outcomes = (arrays["outcomes"] if "outcomes" in arrays else plain_outcomes(arrays, cell))[model, method]
        replicates = arrays["counts"][model, 0, :2].sum()
        # The weights of the replicates without a result, and their squares.
        self.failed = self.outcomes[0, OUTCOMES.index("failed")]
        self.denominator = Denominator(replicates, self._weights() if "proposal" in cell else None)
        # The true hypothesis as an index of the outcomes, and its name.
        self.true = cell["true"][model]
        self.true_name = None if self.true is None else f"H{self.true + 1}"
        if self.true is None and len(seen := np.flatnonzero(self.outcomes[: self.hypotheses, -1, 0])):
            self.true, self.true_name = self.hypotheses, " or ".join(f"H{at + 1}" for at in seen)

    def _weights(self) -> tuple[float, float]:
        """Return the sum of all the weights, and that of their squares. In a fixed design the methods share them."""
        if "stop" in self.cell:
            return tuple(self.arrays["stops"][self.at].sum(axis=0) + self.failed)
        first = self.arrays["outcomes"][self.at[0], 0, : self.hypotheses]
        return tuple(first[:, OUTCOMES.index("wins")].sum(axis=0) + first[0, OUTCOMES.index("failed")])

    def has(self, outcome: str, hypothesis: int | None) -> bool:
        """Return whether the outcome is defined. A classical test says nothing of a hypothesis that it cannot pick."""
        if hypothesis is None:
            return False
        if self.test is None:
            return outcome != "rejects" or self.cell["null"] is not None
        null, *sides = self.cell["picks"][self.test]
        if hypothesis == self.hypotheses:
            return all(self.has(outcome, at) for at in np.flatnonzero(self.outcomes[: self.hypotheses, -1, 0]).tolist())
        can_pick = {"wins": [null, *sides], "strong": sides, "beaten": [null] if None in sides else [hypothesis]}
        return outcome == "rejects" or hypothesis in can_pick.get(outcome, ())

    def rate(self, outcome: str, hypothesis: int | None) -> Rate:
        if not self.has(outcome, hypothesis):
            return UNKNOWN
        return self.denominator.rate(*self.outcomes[hypothesis, OUTCOMES.index(outcome)])

    def rows(self) -> Iterator[Row]:
        """Yield a row of the summary for each hypothesis."""
        shared = self._columns("misleading", self.rate("beaten", self.true))
        if self.test is not None:
            shared |= self._columns("rejects", self.rate("rejects", 0))
        if "priors" in self.cell:
            shared |= self._columns("assurance", self.rate("strong", self.true))
        if weights := self.denominator.weights:
            shared |= {"mean_weight": weights[0] / self.denominator.replicates}
        shared |= self.stopping() | self._counts()
        for at in range(self.hypotheses):
            names = {"method": self.name, "hypothesis": f"H{at + 1}", "true_hypothesis": self.true_name}
            rates = self._columns("wins", self.rate("wins", at)) | self._columns("strong", self.rate("strong", at))
            yield names | self._posterior(at) | rates | shared

    def _columns(self, name: str, rate: Rate) -> Row:
        parts = ("se", "low", "high", "ess", "reliable") if self.denominator.weights else ("se", "low", "high")
        return {name: rate.value} | {f"{name}_{part}": getattr(rate, part) for part in parts}

    def _posterior(self, hypothesis: int) -> Row:
        if self.test is not None or not (n := self.denominator.replicates - self.failed[0]) > 0:
            return {"mean": math.nan, "sd_of_posterior": math.nan, "se": math.nan}
        mean, complement, product = self.arrays["sums"][self.at][hypothesis, : SUMS.index("wins")] / n
        if self.denominator.weights:
            # The weights need not add up to the number of replicates, and a variance needs them to.
            share = mean + complement
            sd = math.sqrt(max(mean * complement / share**2 - product / share, 0)) if share else math.nan
            return {
                "mean": mean,
                "sd_of_posterior": sd,
                "se": self.rate("mean", hypothesis).se * self.denominator.replicates / n,
            }
        sd = math.sqrt(max(mean * complement - product, 0) * (n / (n - 1) if n > 1 else math.nan))
        return {"mean": mean, "sd_of_posterior": sd, "se": sd / math.sqrt(n)}

    def stopping(self) -> Row:
        """Return the rate of no decision, and the mean and quantiles of the first group's size at the stop."""
        if "stop" not in self.cell:
            return {}
        stops, n = self.arrays["stops"][self.at].copy(), self.denominator.replicates
        # A replicate that never has a result goes on to the end, and is undecided.
        stops[-1] += self.failed
        weights, squares = stops.T
        sizes = np.array([look[0] for look in self.cell["stop"]["looks"]] + [self.cell["sizes"][0]])
        found = self._columns("undecided", self.denominator.rate(weights[-1], squares[-1]))
        if not weights.any():
            return found | dict.fromkeys(("n_mean", "n_mean_se", *QUANTILES), math.nan)
        se = self.denominator.standard_error(weights @ sizes, squares @ sizes**2)
        shares = weights.cumsum() / weights.sum()
        quantiles = {name: int(sizes[np.searchsorted(shares, level - 1e-12)]) for name, level in QUANTILES.items()}
        return found | {"n_mean": weights @ sizes / n, "n_mean_se": se} | quantiles

    def _counts(self) -> Row:
        if self.test is not None:
            valid = self.arrays["rejections"][self.at[0], self.test, 0]
            counts = np.r_[valid, self.denominator.replicates - valid, np.zeros(len(Status) + 1)]
        else:
            counts = self.arrays["counts"][self.at]
        (n, failed, flagged), bits = counts[: len(COUNTS)], counts[len(COUNTS) :]
        causes = ", ".join(f"{Status(1 << bit).name}: {count:.0f}" for bit, count in enumerate(bits) if count)
        close = int(bits[Status.CLOSE_PAIRS.bit_length() - 1])
        return {
            "replicates": int(n),
            "failed": int(failed),
            "flagged": int(flagged),
            "close_pairs": close,
            "causes": causes,
        }


def scenario_totals(cells: list[dict[str, Any]], arrays: list[Arrays]) -> Iterator[tuple[Row, list[MethodTotals]]]:
    """Yield each scenario's row with the totals of its methods."""
    rows = iter(scenario_rows(cells))
    for cell, own in zip(cells, arrays, strict=True):
        for model in range(len(cell["model_parameters"])):
            methods = range(len(cell["methods"]) + len(cell["tests"]))
            yield next(rows), [MethodTotals(cell, own, model, method) for method in methods]


def summary_rows(cells: list[dict[str, Any]], arrays: list[Arrays]) -> list[Row]:
    """Return a row of the summary for each scenario, method and hypothesis."""
    return [
        scenario | row for scenario, methods in scenario_totals(cells, arrays) for one in methods for row in one.rows()
    ]


def comparison_rows(cells: list[dict[str, Any]], arrays: list[Arrays], first: str, second: str) -> Iterator[Row]:
    """Yield the paired difference of two methods in each rate that both have, for every scenario that ran both."""
    for scenario, methods in scenario_totals(cells, arrays):
        named = {totals.name: totals for totals in methods}
        if first not in named or second not in named:
            continue
        one, other = named[first], named[second]
        (model, at), other_at = one.at, other.at[1]
        pair = list(itertools.combinations(range(len(methods)), 2)).index((min(at, other_at), max(at, other_at)))
        differences, n = one.arrays["differences"][model, pair], one.arrays["pairs"][model, pair]
        asked: list[tuple[str, str, Any, Any]] = [
            (name, name, h, f"H{h + 1}") for name in OUTCOMES[:3] for h in range(one.hypotheses)
        ]
        asked += [("misleading", "beaten", one.true, one.true_name)]
        asked += [("assurance", "strong", one.true, one.true_name)] * ("priors" in one.cell)
        asked += [("rejects", "rejects", 0, None)] * (one.test is not None or other.test is not None)
        for name, outcome, h, label in asked:
            if one.has(outcome, h) and other.has(outcome, h) and (n > 0 or outcome != "mean"):
                found = _difference(one, other, outcome, h, differences[h, OUTCOMES.index(outcome)], n)
                yield scenario | {"rate": name, "hypothesis": label} | found


def _difference(one: MethodTotals, other: MethodTotals, outcome: str, h: int, paired: Any, both: float) -> Row:
    """Return two methods' rates and their difference. ``paired`` has its sums where ``both`` have a result."""
    total, squares = np.sign(other.at[1] - one.at[1]) * paired[0], paired[1]
    if outcome == "mean":
        # A mean posterior probability is over the replicates that have one.
        rates, over = {totals.name: totals._posterior(h)["mean"] for totals in (one, other)}, Denominator(both)
    else:
        rates, over = {totals.name: totals.rate(outcome, h).value for totals in (one, other)}, one.denominator
        # Formats 1 and 2 left out the replicates in which one method failed. Each of those differs by its own outcome.
        whole = np.subtract(*(totals.outcomes[h, OUTCOMES.index(outcome), 0] for totals in (one, other)))
        total, squares = whole, squares + abs(whole - total) * (over.weights is None)
    found = {"difference": total / over.replicates + 0.0, "difference_se": over.standard_error(total, squares)}
    return rates | found | {"replicates": int(over.replicates)}
