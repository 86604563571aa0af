"""Hypotheses whose meaning depends on which level of a factor comes first, or on where a covariate is 0."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxbf._constraints.parsing import Source, parse
from jaxbf._errors import InputError
from jaxbf._inputs.design.design_matrix import Layout
from jaxbf._inputs.design.term_coding import Coding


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


def terms_at_zero(codings: Sequence[Coding]) -> list[str]:
    """Return a sentence for each term that is tested only where a covariate that it interacts with is 0."""
    found = []
    for term in (one for one in codings if one.variables):
        wider = [one.origins or {} for one in codings if set(term.variables) < set(one.variables)]
        zeros = {name: 0 for own in wider for name, at in own.items() if at == "0" and name not in term.variables}
        if zeros:
            found.append(f"The effect of {':'.join(term.variables)} is tested where {' and '.join(zeros)} is 0.")
    return found


def _faults(codings: Sequence[Coding], row: np.ndarray, references: np.ndarray, equal: np.ndarray) -> Iterator[str]:
    unused = [one for one in codings if not row[one.columns].any()]
    for term, reference in zip(codings, references, strict=True):
        if not (weights := row[term.columns]).any():
            continue
        is_contrast = abs(weights.sum() + reference) <= 1e-12 * abs(weights).sum()
        # An interaction makes the effect of a term differ by level. And a mean, unlike a contrast of means, moves with
        # every other factor.
        is_mean = term is codings[0] and not term.has_covariate and not is_contrast
        held = {
            name: value
            for other in unused
            if other.origins is not None
            and (set(term.variables) < set(other.variables) or (is_mean and not other.has_covariate))
            for name, value in other.origins.items()
            if name not in term.variables
        }
        if held:
            where = " and ".join(f"{name} is {value}" for name, value in held.items())
            cause = "the model has other factors" if is_mean else "the model has an interaction"
            yield (
                f"holds only where {where}, because {cause}. For the average over {' and '.join(held)}, write each "
                f"name as in {term.example}."
            )
        # A term that is set to zero as a whole is zero under any coding.
        is_zero = not np.delete(equal, term.columns, axis=1).any() and _rank(equal) == len(term.columns)
        if term.baseline and not is_zero and not (is_contrast and term.is_additive):
            yield (
                f"uses coefficients of {':'.join(term.variables)}, which are differences from the reference level "
                f'{term.baseline}. To leave no doubt, compare levels by name, as in "b > a" in place of "b > 0".'
            )


def _rank(rows: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(rows)) if rows.size else 0
