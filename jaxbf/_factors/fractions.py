"""The fraction b: its default, its names and its range. It is one number, or a vector with one for each group."""

from typing import Any

import numpy as np

from jaxbf._arguments import as_floats, check_scalar
from jaxbf._engine.settings import is_traced, namespace
from jaxbf._errors import InputError
from jaxbf._protocol.capabilities import RowTraining
from jaxbf._protocol.mathematics import defines
from jaxbf._protocol.model import Model

BY_GROUP, DEFAULT = "by-group", "default"
# Under a common default fraction, a small group still gives the first share of its part of a training sample, but for
# that no more than the second share of its data. The papers' designs and examples all lie above this floor.
_LEAST_PART, _MOST_FOR_FLOOR = 0.4, 0.1


def needs_share_in_each_group(model: Model) -> bool:
    """Return whether one common fraction can leave a small group with too little for its integrals to exist."""
    return defines(model, "weighted") and model.smallest_group_count > 0


def in_range(model: Model, n: Any, b: Any) -> Any:
    """Return whether the integrals exist at b. It takes NumPy and JAX arrays."""
    if np.ndim(b) == 0:
        return (model.smallest_count(n) / model.data_kind.total_size(n) < b) & (b <= 1)
    in_all = needs_share_in_each_group(model) or (b * n).sum() > model.smallest_count(n)
    return in_all & ((model.smallest_group_count / namespace(n).maximum(n, 1) < b) & (b <= 1)).all()


def named_fractions(model: Model, n: Any) -> dict[str, Any]:
    """Return O'Hagan's three fractions: m/n, max(m, log n)/n and max(m, √n)/n; and any of the model's own."""
    xp, total, m = namespace(n), model.data_kind.total_size(n), model.default_count(len(n))
    counts = {"minimal": m, "log": xp.maximum(m, xp.log(total)), "sqrt": xp.maximum(m, xp.sqrt(total))}
    return {name: count / total for name, count in (counts | model.named_counts()).items()}


def by_group(model: Model, n: Any) -> Any:
    """Return a fraction for each group: its share of the default training size, divided by its size."""
    sizes = np.array(model.training_sizes(len(n)))
    return model.default_count(len(n)) * sizes / sizes.sum() / n


def training_share(model: Model, n: Any, b: Any) -> float:
    """Return the share of all the data that this fraction, or these fractions by group, give to the prior."""
    return float(np.dot(b, n) / model.data_kind.total_size(n) if np.ndim(b) else b)


def _capped_by_group(model: Model, n: Any) -> Any:
    """Return `by_group`, except that a group that is too small gives all it has, and the others make up the rest."""
    xp, parts = namespace(n), np.array(model.training_sizes(len(n)), float)
    own = by_group(model, xp.maximum(n, 1e-300))
    is_spent = (n / parts)[None] <= xp.append(n / parts, 0.0)[:, None]
    left, takers = model.default_count(len(n)) - (1.0 * is_spent) @ n, (1.0 * ~is_spent) @ parts
    level = xp.where(takers > 0, left / xp.maximum(takers, 1), 0).max()
    return xp.where(own.max() <= 1, own, xp.minimum(level * parts / xp.maximum(n, 1e-300), 1))


def default_fraction(model: Model, n: Any) -> Any:
    """Return the default fraction. It is continuous in the sizes, and a large group does not starve a small one."""
    xp, common = namespace(n), named_fractions(model, n)["minimal"]
    if model._has_old_defaults:
        return _default_of_format_2(model, n, common)
    if len(n) == 1 or not defines(model, "weighted"):
        return xp.maximum(common, model.least_fraction(n))
    if model.prefers_by_group or needs_share_in_each_group(model):
        own = xp.where((common < 1) & (n.min() < n.max()), _capped_by_group(model, n), common)
    else:
        own = xp.maximum(common, xp.minimum(_LEAST_PART * by_group(model, xp.maximum(n, 1)), _MOST_FOR_FLOOR))
    return own if is_traced(n) or (own != common).any() else common


def _default_of_format_2(model: Model, n: Any, common: Any) -> Any:
    """Return the default with which a checkpoint of format 1 or 2 was begun, for sizes that are known."""
    own = by_group(model, n)
    if isinstance(model, RowTraining):
        return own if own.max() <= 1 and n.min() < n.max() else common
    return own if needs_share_in_each_group(model) and not in_range(model, n, common) else common


def chosen_fraction(model: Model, n: Any, b: Any) -> Any:
    """Return the fraction that b stands for at these sizes, whether it is in range or not."""
    if not (b is None or isinstance(b, str)):
        return b
    if b in (None, DEFAULT):
        return default_fraction(model, n)
    fractions = named_fractions(model, n)
    if b == BY_GROUP:
        return by_group(model, n) if len(n) > 1 else fractions["minimal"]
    if b not in fractions:
        raise InputError(f"b must be a number or one of {', '.join(map(repr, [*fractions, BY_GROUP]))}, not {b!r}.")
    return fractions[b]


def check_fraction(model: Model, n: Any, b: Any) -> Any:
    """Return the fraction in float64, after checking its range.

    None picks the default, and a name picks that fraction.
    """
    is_named = b is None or isinstance(b, str)
    if model.data_kind.sizes_are_counts and not is_traced(n):
        _require_counts(n, model.default_count(len(n)) * is_named, isinstance(b, str) and b == BY_GROUP)
    b = chosen_fraction(model, n, b)
    if isinstance(b, list | tuple) or np.ndim(b) > 0:
        return _check_vector(model, n, b)
    if is_traced((n, b)):
        return check_scalar(b, "b")
    if is_named and model.prefers_by_group and b > 1:
        raise InputError(
            f"There are {n.sum():.0f} values, and {type(model).__name__} needs at least {model.default_count(len(n))} "
            f"here; add data."
        )
    floor, total, number = float(model.smallest_count(n)), model.data_kind.total_size(n), as_floats([b], "b")[0]
    if not in_range(model, n, number):
        raise InputError(
            f"{'The default or named ' * is_named}b = {number:g} is outside the range in which the integrals exist: "
            f"{floor:g}/{total:.0f} = {floor / total:.6g} < b <= 1. "
            f"Choose b in that range, such as {min(2 * floor / total, 1) or 1:.4g}"
            f"{f', or {BY_GROUP}' * needs_share_in_each_group(model)}."
        )
    return number


def _require_counts(n: np.ndarray, least: int, in_each: bool) -> None:
    if n.sum() <= least or (in_each and not n.all()):
        raise InputError(
            f"The groups' counts are {described(n)}, too few for this fraction: they must sum to more than {least}"
            f"{', and none be 0' * in_each}. Observe for longer{', or give b as a number' * bool(n.sum())}."
        )


def _check_vector(model: Model, n: Any, b: Any) -> Any:
    if not defines(model, "weighted") or len(n) == 1:
        raise InputError(
            f"b must be one number here: {type(model).__name__} takes no fraction for each group. For several "
            "values of b use jax.vmap or sensitivity."
        )
    if len(vector := as_floats(b, "b")) != len(n):
        raise InputError(
            f"b has {len(vector)} entries for {len(n)} groups. Give one number, or one for each group; for "
            "several values of b use jax.vmap or sensitivity."
        )
    if not is_traced((n, vector)) and not in_range(model, n, vector):
        in_all = "" if needs_share_in_each_group(model) else f", and their sum must exceed {model.smallest_count(n):g}"
        raise InputError(
            f"b = {described(vector)} is outside the range in which the integrals exist. Each b is at most 1, each "
            f"b·n must exceed {model.smallest_group_count:g}{in_all}; here b·n = {described(vector * n)}. "
            f"Try {BY_GROUP}."
        )
    return vector


def described(b: Any) -> str:
    return ", ".join(f"{one:.4g}" for one in np.atleast_1d(b))


def with_whole(model: Model, groups: int, b: Any) -> Any:
    """Return the fractions 1 and b, stacked on axis 0.

    A model whose default is often a vector always gets vectors, so that it needs only one compiled program.
    """
    xp = namespace(b)
    if np.ndim(b) or (model.prefers_by_group and groups > 1 and not model.holds_user_code()):
        return xp.stack([xp.ones(groups), b * xp.ones(groups)])
    return xp.array([1.0, b])
