"""A user's own function of the groups, as a Bayes factor or a p-value among the methods of a study."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.compiling import Captured, capture
from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError, Status
from jaxbf._protocol.columns import unpacked
from jaxbf._protocol.data_kinds import flag
from jaxbf._protocol.model import Model, hypothesis_count
from jaxbf._protocol.sample import Sample
from jaxbf._studies.truths.drawing import DataGenerator, on_scale
from jaxbf._studies.truths.parameters import NOT_DIFFERENTIABLE

_RETURNS = (
    'Return {"log_bf": x} for a log Bayes factor, or {"pvalue": p} for a p-value. A result of jaxbf\'s own methods or '
    "classical tests will do as well."
)


def function_name(function: Any) -> str:
    """Return a function's name, followed by the arguments that a `functools.partial` has fixed."""
    if not isinstance(function, functools.partial):
        return getattr(function, "__name__", type(function).__name__)
    fixed = [*map(repr, function.args), *(f"{name}={value!r}" for name, value in function.keywords.items())]
    return f"{function_name(function.func)}({', '.join(fixed)})"


def split_methods(methods: Any) -> tuple[list[str], dict[str, Callable[..., Any]]]:
    """Return the names of the built-in methods that are asked for, and the user's functions by name."""
    names, functions = [], {}
    for entry in [methods] if isinstance(methods, str | Mapping) or callable(methods) else methods:
        if not (isinstance(entry, Mapping) or callable(entry)):
            names.append(str(entry).lower())
            continue
        for name, function in entry.items() if isinstance(entry, Mapping) else [(function_name(entry), entry)]:
            if not callable(function):
                raise InputError(
                    f"The method {name!r} is {function!r}, but a dict names your own functions only. List built-in "
                    'methods beside it, as in methods=["fbf", {"mine": function}].'
                )
            if str(name) in functions:
                raise InputError(f'Two methods are called {name!r}; name them, as in {{"one": f, "other": g}}.')
            functions[str(name)] = function
    return list(dict.fromkeys(names)), functions


def capture_method(name: str, function: Any, model: Model, stream: DataGenerator, sizes: tuple[int, ...]) -> Captured:
    """Return the function as one of a padded sample. It gives the arrays of either a Bayes factor or a test."""

    def of_sample(sample: Sample) -> dict[str, Array]:
        sample = on_scale(sample, False)
        groups = unpacked(sample, sizes)
        try:
            result = function(groups)
        except TypeError as error:
            raise InputError(
                f"The method {name!r} must take the list of groups as its one argument, and compute with jax.numpy, "
                f"not with NumPy, SciPy or Python's if. It raised: {str(error).splitlines()[0]}"
            ) from error
        return _arrays(name, result, hypothesis_count(model, len(sizes)))

    captured = capture(of_sample, stream.blank(model))
    if is_traced(captured.numbers):
        raise InputError(NOT_DIFFERENTIABLE)
    return captured


def is_test(method: Captured) -> bool:
    return "pvalue" in method.structure()


def _arrays(name: str, result: Any, hypotheses: int) -> dict[str, Array]:
    def part(key: str, default: Any = None) -> Any:
        found = result.get(key, default) if isinstance(result, Mapping) else getattr(result, key, default)
        return found if found is None else jnp.asarray(found, float)

    log_bf, pvalue = part("log_bf"), part("pvalue")
    if (log_bf is None) == (pvalue is None):
        raise InputError(f"The method {name!r} does not say whether it gives a Bayes factor or a p-value. {_RETURNS}")
    if pvalue is not None:
        if pvalue.size != 1 or part("statistic", np.nan).size != 1:
            raise InputError(f"The method {name!r} returns p-values of shape {pvalue.shape}; return one number.")
        pvalue = jnp.where((pvalue >= 0) & (pvalue <= 1), pvalue, np.nan)
        return {"pvalue": pvalue.reshape(()), "statistic": part("statistic", np.nan).reshape(())}
    log_bf = jnp.stack([0.0, log_bf]) if log_bf.shape == () and hypotheses == 2 else log_bf
    if log_bf.shape not in ((hypotheses,), (hypotheses, hypotheses)):
        raise InputError(
            f"The method {name!r} returns log_bf of shape {log_bf.shape}, and the model has {hypotheses} hypotheses. "
            "Return a number for each, such as its log Bayes factor against H1. For two hypotheses, log B21 will do."
        )
    log_bf = log_bf[:, None] - log_bf[None] if log_bf.ndim == 1 else log_bf
    error, status = part("error", 0.0), part("status", 0).astype(jnp.int32)
    status = jnp.where(status == 0, flag(Status.OUT_OF_RANGE, ~jnp.isfinite(log_bf).all()), status)
    error, below = (
        error if error.shape == log_bf.shape else jnp.full(log_bf.shape, error.max()),
        np.tril_indices(hypotheses, -1),
    )
    return {"log_bf": log_bf[below], "error": error[below], "status": status}
