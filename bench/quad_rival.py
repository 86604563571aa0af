"""Each model as a loop of scipy.integrate.quad with plain-float integrands, at quad's default tolerance."""

import math
from collections.abc import Sequence

from scipy.integrate import quad
from scipy.special.cython_special import gammainc, gammaincc

Groups = Sequence[Sequence[float]]


def _moments(groups: Groups) -> list[tuple[int, float, float]]:
    means = [sum(x) / len(x) for x in groups]
    return [(len(x), mean, sum((v - mean) ** 2 for v in x)) for x, mean in zip(groups, means, strict=True)]


def _location_integral(groups: Groups, b: float, at: float) -> tuple[float, float]:
    """∫ f_b / f_b(at), and log f_b(at)."""
    rows = [(-0.5 * b * n, n, mean, squares, squares + n * (mean - at) ** 2) for n, mean, squares in _moments(groups)]

    def relative(mu: float) -> float:
        product = 1.0
        for power, n, mean, squares, base in rows:
            product *= ((squares + n * (mean - mu) ** 2) / base) ** power
        return product

    return quad(relative, -math.inf, math.inf)[0], sum(row[0] * math.log(row[4]) for row in rows)


def normal(groups: Groups, b: float) -> float:
    """log(m2 / m1) for mu0 = 0."""
    return math.log(_location_integral(groups, b, 0.0)[0])


def lognormal(groups: Groups, b: float) -> float:
    logs = [[math.log(v) for v in x] for x in groups]
    ((n, mean, total),) = _moments([[v for x in logs for v in x]])
    integral, log_height = _location_integral(logs, b, mean)
    free = math.log(integral) + log_height + sum(math.lgamma(0.5 * b * len(x)) for x in logs)
    return free + 0.5 * math.log(n / math.pi) + 0.5 * (b * n - 1) * math.log(total) - math.lgamma(0.5 * (b * n - 1))


def _prior(shape: float) -> float:
    """√(ψ′ − 1/ν) by recurrence and series, which is faster than a call to SciPy."""
    excess = 0.0
    while shape < 8:
        excess += 1 / (shape * shape * (shape + 1))
        shape += 1
    y = 1 / (shape * shape)
    return math.sqrt(excess + y * (0.5 + (1 / 6 - y * (1 / 30 - y / 42)) / shape))


def gamma(groups: Groups, b: float) -> float:
    count, sum_log = b * sum(map(len, groups)), b * sum(math.log(v) for x in groups for v in x)

    def log_marginal(blocks: list[tuple[float, float]]) -> float:
        def integrand(shape: float) -> float:
            total = sum_log * (shape - 1) - count * math.lgamma(shape)
            for size, log_sum in blocks:
                total += math.lgamma(size * shape) - size * shape * log_sum
            return math.exp(total) * _prior(shape)

        return math.log(quad(integrand, 0, math.inf, epsabs=0)[0])

    apart = [(b * len(x), math.log(b * sum(x))) for x in groups]
    return log_marginal(apart) - log_marginal([(count, math.log(b * sum(map(sum, groups))))])


def genexp(groups: Groups, b: float) -> float:
    """log(m3 / m1). The far left tail of m1 is lost, so this rival is less accurate than jaxbf."""
    (x,) = groups
    a, total = b * len(x), b * sum(x)

    def log_marginal(tail: object) -> float:
        def integrand(rate: float) -> float:
            z = -b * sum([math.log(-math.expm1(-rate * v)) for v in x])
            if z < 1e-12:
                return 0.0
            return math.exp((a - 1) * math.log(rate) - rate * total + z - a * math.log(z)) * tail(a, z)

        return math.log(quad(integrand, 0, math.inf, epsabs=0, full_output=True)[0])

    return log_marginal(gammaincc) - log_marginal(gammainc)
