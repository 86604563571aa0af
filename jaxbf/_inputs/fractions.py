"""The fraction b: its default, its names and its range."""

from typing import Any

import numpy as np

from jaxbf._arguments import as_floats, check_scalar
from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._protocol.model import Model


def in_range(model: Model, n: Any, b: Any) -> Any:
    """Whether the integrals exist at b. For NumPy and JAX arrays."""
    return (model.smallest_count(n) / n.sum() < b) & (b <= 1)


def check_fraction(model: Model, n: Any, b: Any) -> Any:
    """The fraction as a float64. None or a name picks one of O'Hagan's."""
    is_named = b is None or isinstance(b, str)
    if is_named:
        fractions = named_fractions(model, n)
        if b not in (None, *fractions):
            raise InputError(f"b must be a number or one of {', '.join(map(repr, fractions))}, not {b!r}.")
        b = fractions[b or "minimal"]
    if is_traced((n, b)):
        return check_scalar(b, "b")
    floor = float(model.smallest_count(n))
    number = as_floats([b], "b")[0] if np.ndim(b) == 0 else check_scalar(b, "b")
    if not in_range(model, n, number):
        raise InputError(
            f"{'The default or named ' * is_named}b = {number:g} is outside the range in which the integrals exist: "
            f"{floor:g}/{n.sum():.0f} = {floor / n.sum():.6g} < b <= 1. "
            f"Choose b in that range, such as {min(2 * floor / n.sum(), 1) or 1:.4g}."
        )
    return number


def named_fractions(model: Model, n: Any) -> dict[str, Any]:
    """O'Hagan's three fractions: m/n, max(m, log n)/n and max(m, √n)/n."""
    xp = n.__array_namespace__()
    total, m = n.sum(), model.default_count(len(n))
    counts = {"minimal": m, "log": xp.maximum(m, xp.log(total)), "sqrt": xp.maximum(m, xp.sqrt(total))}
    return {name: count / total for name, count in counts.items()}
