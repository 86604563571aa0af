"""The frequentist tests that the papers compare with. Each works under jit, vmap and grad.

Data are given as for `jaxbf.fbf`. Under a transformation, bad data give NaN.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbf._checks import check_inputs
from jaxbf._engine.settings import in_float64, is_traced, to_numpy
from jaxbf._errors import InputError, has_value
from jaxbf._factors.problem import Problem
from jaxbf._families import frequentist
from jaxbf._models.lognormal_variances import LognormalVariances
from jaxbf._models.normal_common_mean import NormalCommonMean
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import ClassicalTest

__all__ = ["ClassicalTest", "f_test", "gde1", "gde2", "graybill_deal"]


@in_float64
def graybill_deal(data: Any, *, nan_policy: str = "raise") -> Any:
    """Return the estimate of a common normal mean that weights each group's mean by n / s².

    >>> import jaxbf
    >>> print(f"{jaxbf.graybill_deal(jaxbf.datasets.albumin().data):.2f}")
    60.99

    References:
        Kang, Kim & Lee (2012).
    """
    return _apply(lambda moments, _: frequentist.graybill_deal(moments), NormalCommonMean(), data, nan_policy)


@in_float64
def gde1(data: Any, mu0: Any, *, as_printed: bool = False, nan_policy: str = "raise") -> ClassicalTest:
    """Test a common normal mean: (estimate − mu0)² over a first-order variance, against χ²(1).

    ``as_printed`` uses the variance as Kang, Kim & Lee (2012) misprint it. That form changes with the unit of
    measurement; it is here only for comparing with their figures.

    >>> import jaxbf
    >>> print(f"{jaxbf.gde1(jaxbf.datasets.albumin().data, mu0=60).pvalue:.3f}")
    0.071

    References:
        Kang, Kim & Lee (2012).
    """

    def test(moments: Any, model: Any) -> ClassicalTest:
        return frequentist.gde1(moments, model.mu0, as_printed)

    return _apply(test, NormalCommonMean(mu0), data, nan_policy)


@in_float64
def gde2(data: Any, mu0: Any, *, nan_policy: str = "raise") -> ClassicalTest:
    """Test a common normal mean: (estimate − mu0)² over its unbiased variance, against Student's t².

    >>> import jaxbf
    >>> print(f"{jaxbf.gde2(jaxbf.datasets.albumin().data, mu0=60).pvalue:.3f}")
    0.105

    References:
        Kang, Kim & Lee (2012).
    """
    return _apply(lambda moments, model: frequentist.gde2(moments, model.mu0), NormalCommonMean(mu0), data, nan_policy)


@in_float64
def f_test(data: Any, *, alternative: str = "two-sided", nan_policy: str = "raise") -> ClassicalTest:
    """Run the F test on the logs of two lognormal groups. F is the second group's variance over the first's.

    ``alternative`` is "two-sided", or "greater" or "less" for the second variance against the first.

    >>> import jaxbf
    >>> print(f"{jaxbf.f_test([[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]]).statistic:.3f}")
    0.698

    References:
        Moon (2005).
    """
    if alternative not in ("two-sided", "greater", "less"):
        raise InputError(f'alternative must be "two-sided", "greater" or "less", not {alternative!r}.')

    def test(moments: Any, _: Any) -> ClassicalTest:
        if len(moments.n) != 2:
            raise InputError(f"The F test compares two groups, not {len(moments.n)}; choose two.")
        return frequentist.variance_ratio(moments, alternative)

    return _apply(test, LognormalVariances(), data, nan_policy)


def _apply(function: Callable[[Any, Any], Any], model: Model, data: Any, nan_policy: str) -> Any:
    checked = check_inputs(model, data, nan_policy)
    prepared = Problem(checked).prepared
    if not is_traced(prepared):
        return to_numpy(function(to_numpy(prepared.statistics), checked.model))
    result = function(prepared.statistics, checked.model)
    return jax.tree.map(lambda leaf: jnp.where(has_value(prepared.status), leaf, jnp.nan), result)
