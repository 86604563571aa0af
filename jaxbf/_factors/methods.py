"""The six default Bayes factors, and the JZS factor. Each is pure, and works under jit, vmap and grad."""

from typing import Any

import jax

from jaxbf._checks import check_inputs
from jaxbf._engine.settings import in_float64, is_traced
from jaxbf._errors import InputError
from jaxbf._factors.problem import Problem, raise_or_warn
from jaxbf._families.jzs import with_effect_prior
from jaxbf._protocol.model import Model
from jaxbf._result import BayesFactors
from jaxbf._training.sampling import Options


@in_float64
def fbf(model: Model, data: Any, b: Any = None, *, nan_policy: str = "raise", order: int | None = None) -> BayesFactors:
    """Return the fractional Bayes factor (O'Hagan 1995): B_ji = [m_j(1) / m_i(1)] · [m_i(b) / m_j(b)].

    Here m(b) = ∫ L^b π is the marginal of the likelihood raised to the fraction b.

    Args:
        model: The test, such as ``NormalCommonMean(mu0=0)``.
        data: A sequence or mapping of groups, one array for one group, or summary statistics.
        b: A number, or one of O'Hagan's fractions: "minimal" (m/n), "log" or "sqrt". A sequence gives each group its
            own, and "by-group" gives group g its part of m over n_g. The default is m/n for equal groups, and gives
            a small group a larger fraction than a large one.
        nan_policy: "raise", or "omit" to drop NaN and count them in ``omitted``.
        order: Quadrature nodes for each integral. Raise it if the status is INACCURATE.

    Raises:
        InputError: For bad input. If the values are traced, the result is NaN with a status instead.

    >>> import jaxbf
    >>> result = jaxbf.fbf(jaxbf.NormalCommonMean(mu0=0), [[1.2, 0.8, 1.9, 0.4], [2.1, -0.3, 1.1]])
    >>> result.posterior().round(2)
    array([0.2, 0.8])
    """
    return _one("fbf", model, data, nan_policy, Options(order), b)


@in_float64
def afbf(
    model: Model, data: Any, b: Any = None, *, nan_policy: str = "raise", order: int | None = None
) -> BayesFactors:
    """Return the adjusted fractional Bayes factor, for hypotheses with directions. It takes the arguments of `fbf`.

    It is the FBF with the fractional likelihood moved to a point on the boundary of all the hypotheses. So an ordering
    of k means that the data clearly obey earns up to k! against the unconstrained model, where the FBF tends to 1.

    Raises:
        MethodUnavailableError: If the model has no directions, or the hypotheses share no boundary point.

    >>> import jaxbf
    >>> data = {"a": [9.1, 8.7, 9.4, 9.0], "b": [5.2, 4.6, 5.1, 4.9], "c": [1.3, 0.8, 1.1, 0.7]}
    >>> result = jaxbf.afbf(jaxbf.Anova(["a > b > c", "unconstrained"]), data)
    >>> result.posterior().round(4)
    array([0.8571, 0.1429])

    References:
        Mulder (2014).
    """
    return _one("afbf", model, data, nan_policy, Options(order), b)


@in_float64
def jzs(
    model: Model,
    data: Any,
    scale: Any = None,
    *,
    effect_prior: Any = None,
    nan_policy: str = "raise",
    order: int | None = None,
) -> BayesFactors:
    """Return the Bayes factor under the conventional prior of Jeffreys, Zellner and Siow, as in JASP and BayesFactor.

    Standardised effects have a Cauchy prior. The factor exists for `NormalMean`, the analyses of variance and a linear
    `Regression`. For one or two groups the hypotheses can be directions, or intervals of the standardised effect.
    `Correlation` and `Proportions` have Jeffreys's uniform priors.

    Args:
        model, data, nan_policy, order: As in `fbf`. The data can also be a `TStatistic` or an `FStatistic`.
        scale: The prior's scale: by default √2/2 for one or two groups, ½ for more, and √2/4 for a regression on
            numbers. For a correlation it is the width of a stretched beta prior, by default 1.
        effect_prior: For one or two means, the prior of the standardised effect in place of the Cauchy one: a
            `StudentT` or a `Normal`. Each hypothesis cuts it to its own range. The effect is the first mean less the
            second.

    >>> import jaxbf
    >>> result = jaxbf.jzs(jaxbf.Anova(), jaxbf.TStatistic(3.5, n=(20, 20)))
    >>> print(f"{result.log_bf[1, 0]:.4f}")
    3.2863

    References:
        Rouder et al. (2009, 2012); Liang et al. (2008).
    """
    return _one("jzs", with_effect_prior(model, effect_prior, scale), data, nan_policy, Options(order, scale=scale))


@in_float64
def aibf(
    model: Model,
    data: Any,
    *,
    nan_policy: str = "raise",
    max_training_samples: int | None = None,
    subset_size: int | None = None,
    seed: int = 0,
    order: int | None = None,
) -> BayesFactors:
    """Return the arithmetic intrinsic Bayes factor (Berger & Pericchi 1996), for two nested hypotheses.

    B_21 = [m_2(x) / m_1(x)] · mean(r), where r = m_1 / m_2 on each minimal training sample.

    Args:
        model: The test.
        data: A sequence or mapping of groups, or one array for one group.
        nan_policy: "raise", or "omit" to drop NaN and count them in ``omitted``.
        max_training_samples: Up to this many, all training samples are used: by default 1e7, and fewer
            for a `custom_model`.
        subset_size: Beyond it, this many are drawn (1e6), and ``error`` includes four standard errors.
        seed: The seed of that draw.
        order: Quadrature nodes for each integral over the whole data.

    >>> import jaxbf
    >>> jaxbf.aibf(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]]).posterior().round(2)
    array([0.61, 0.39])
    """
    return _one("aibf", model, data, nan_policy, Options(order, max_training_samples, subset_size, seed))


@in_float64
def mibf(
    model: Model,
    data: Any,
    *,
    nan_policy: str = "raise",
    max_training_samples: int | None = None,
    subset_size: int | None = None,
    seed: int = 0,
    order: int | None = None,
) -> BayesFactors:
    """Return the median intrinsic Bayes factor (Berger & Pericchi 1998). The arguments are those of `aibf`.

    B_ji = [m_j(x) / m_i(x)] · median(m_i / m_j) for j > i, over the minimal training samples. The median is
    exact; for an even number of samples it is the mean of the two middle ratios.

    >>> import jaxbf
    >>> jaxbf.mibf(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]]).posterior().round(2)
    array([0.59, 0.41])
    """
    return _one("mibf", model, data, nan_policy, Options(order, max_training_samples, subset_size, seed))


@in_float64
def gibf(
    model: Model,
    data: Any,
    *,
    nan_policy: str = "raise",
    max_training_samples: int | None = None,
    subset_size: int | None = None,
    seed: int = 0,
    order: int | None = None,
) -> BayesFactors:
    """Return the geometric intrinsic Bayes factor (Berger & Pericchi 1996). The arguments are those of `aibf`.

    B_ji = [m_j(x) / m_i(x)] · exp(mean(log(m_i / m_j))), over the minimal training samples.

    >>> import jaxbf
    >>> jaxbf.gibf(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]]).posterior().round(2)
    array([0.62, 0.38])
    """
    return _one("gibf", model, data, nan_policy, Options(order, max_training_samples, subset_size, seed))


@in_float64
def eibf(
    model: Model,
    data: Any,
    *,
    nan_policy: str = "raise",
    max_training_samples: int | None = None,
    subset_size: int | None = None,
    seed: int = 0,
    order: int | None = None,
) -> BayesFactors:
    """Return the encompassing intrinsic Bayes factor (Berger & Pericchi 1996). The arguments are those of `aibf`.

    B_ji = [m_j(x) / m_i(x)] · Σ(m_i / m_0) / Σ(m_j / m_0), over the minimal training samples, where H0 is the
    union of the hypotheses. For two nested hypotheses it is the AIBF.

    >>> import jaxbf
    >>> jaxbf.eibf(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]]).posterior().round(2)
    array([0.61, 0.39])
    """
    return _one("eibf", model, data, nan_policy, Options(order, max_training_samples, subset_size, seed))


def _one(method: str, model: Model, data: Any, nan_policy: str, options: Options, b: Any = None) -> BayesFactors:
    result = (problem := Problem(check_inputs(model, data, nan_policy), options)).evaluate((method,), b)[method]
    if reason := problem.divergence(result):
        raise InputError(f"The {method.upper()} cannot be computed. {reason}")
    raise_or_warn(result.status, f"The {method.upper()}")
    # A caller in float64 mode gets JAX arrays. For any other, `in_float64` converts them back to NumPy.
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else jax.device_put(leaf), result)
