"""The probability that independent variables satisfy comparisons without a cycle.

It is computed by cumulative trapezoid sums, with Richardson extrapolation.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from jaxbf.reference._protocol import Estimate
from jaxbf.reference._regions import nearest_point

Pairs = Sequence[tuple[int, int]]
_SHARES = np.sinh(np.linspace(-2, 2, 41)) / np.sinh(2)


def summed(parts: Sequence[Estimate]) -> Estimate:
    values, errors = np.transpose(parts)
    total = special.logsumexp(values)
    return Estimate(total, np.exp(values - total) @ errors)


def _isotonic(pairs: Pairs, values: np.ndarray, widths: np.ndarray) -> np.ndarray:
    rows = np.eye(len(values))[[high for high, _ in pairs]] - np.eye(len(values))[[low for _, low in pairs]]
    sizes = np.linalg.norm(rows * widths, axis=1)
    return values + widths * nearest_point(rows * widths / sizes[:, None], rows @ values / sizes)


def _log_obeyed(pairs: Pairs, log_density: Callable[[int, np.ndarray], np.ndarray], edges: np.ndarray) -> Estimate:
    def on_grid(parts: int) -> float:
        x = np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, np.arange(len(edges)), edges)
        log_halves, seen = np.log(np.diff(x) / 2), set[int]()

        def pieces(node: int) -> np.ndarray:
            """Return the log integral over each step of the node's density times the chance that its subtree obeys."""
            seen.add(node)
            logs = log_density(node, x)
            for high, low in pairs:
                if high == node and low not in seen:
                    logs = logs + np.logaddexp.accumulate(np.append(-np.inf, pieces(low)))
                elif low == node and high not in seen:
                    logs = logs + np.logaddexp.accumulate(np.append(pieces(high), -np.inf)[::-1])[::-1]
            return log_halves + np.logaddexp(logs[1:], logs[:-1])

        return sum(special.logsumexp(pieces(root)) for root, _ in pairs if root not in seen)

    found = np.array([on_grid(parts) for parts in (2, 4, 8, 16)])
    for power in (4, 16):
        found = found[1:] + np.diff(found) / (power - 1)
    return Estimate(found[1] + (found[1] - found[0]) / 63, abs(found[1] - found[0]) + 1e-11)


def log_ordered_means(pairs: Pairs, centres: np.ndarray, widths: np.ndarray, freedom: float) -> Estimate:
    """Return the log probability of the ordering, for means centre + width·Z / √χ² with one χ² for all."""
    used, modes = np.unique(pairs), _isotonic(pairs, centres, widths)

    def given(scale: float) -> Estimate:
        edges = np.unique(scale * modes[used, None] + 9 * widths[used, None] * _SHARES)
        return _log_obeyed(
            pairs,
            lambda at, x: (
                -0.5 * ((x - scale * centres[at]) / widths[at]) ** 2 - np.log(widths[at] * np.sqrt(2 * np.pi))
            ),
            edges,
        )

    if np.ptp(centres[used]) == 0:
        return given(1.0)
    a, distance = freedom / 2, (((centres - modes) / widths) ** 2).sum()
    unit = 2 / np.sqrt(a + 1)
    t, step = np.linspace(
        -np.arcsinh((30 / a + np.sqrt(60 / a)) / unit),
        np.arcsinh(np.log1p(40 / (a + 1) + np.sqrt(80 / (a + 1))) / unit),
        49 if a > 4 else 97,
        retstep=True,
    )
    log_half = np.log((a + 1) / (1 + distance)) + unit * np.sinh(t)
    values, errors = np.transpose([given(scale) for scale in np.sqrt(2 * np.exp(log_half))])
    values += a * log_half - np.exp(log_half) - special.gammaln(a) + np.log(unit * np.cosh(t) * step)
    total = summed(list(map(Estimate, values, errors)))
    return Estimate(total.value, total.error + abs(special.logsumexp(values[::2]) + np.log(2) - total.value))


def log_ordered_variances(pairs: Pairs, variances: np.ndarray, powers: np.ndarray) -> Estimate:
    """Return the log probability of the ordering of the variances.

    They are ``variances``·``powers`` over gamma variables of shapes ``powers``.
    """
    used, modes = np.unique(pairs), np.log(np.maximum(_isotonic(pairs, variances, powers**-0.5), variances.min()))
    reach, shares = (40 / powers + np.sqrt(80 / powers))[:, None], np.sinh(np.linspace(-5, 5, 301)) / np.sinh(5)
    edges = np.unique((modes[:, None] + shares * np.where(shares < 0, np.log1p(reach), reach))[used])

    def log_density(at: int, x: np.ndarray) -> np.ndarray:
        y = np.log(variances[at] * powers[at]) - x
        return powers[at] * y - np.exp(np.minimum(y, 600)) - special.gammaln(powers[at])

    return _log_obeyed(pairs, log_density, edges)


def log_ordered_shares(pairs: Pairs, a: np.ndarray, b: np.ndarray) -> Estimate:
    """Return the log probability of the ordering of beta variables with these shapes."""
    shares = _isotonic(pairs, a / (a + b), (a + b) ** -0.5).clip(least := 0.25 / (a + b).max(), 1 - least)
    variance = 1 / np.maximum((a + b) * shares, 0.5) + 1 / np.maximum((a + b) * (1 - shares), 0.5)
    steps = np.sinh(np.linspace(-5, 5, 401)) / np.sinh(5)
    edges = special.logit(shares)[:, None] + steps * (40 * variance + np.sqrt(80 * variance))[:, None]

    def log_density(at: int, x: np.ndarray) -> np.ndarray:
        return a[at] * special.log_expit(x) + b[at] * special.log_expit(-x) - special.betaln(a[at], b[at])

    return _log_obeyed(pairs, log_density, np.unique(edges[np.unique(pairs)]))
