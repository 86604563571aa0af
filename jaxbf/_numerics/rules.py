"""Nodes and weights of the Gauss–Hermite and Gauss–Laguerre rules."""

import functools
import math
from typing import NamedTuple

import numpy as np


class Rule(NamedTuple):
    """A quadrature rule, with the weight function divided out of its weights: ∫ f ≈ Σ exp(log_weights) f(nodes).

    >>> import jaxbf
    >>> jaxbf.quadrature.gauss_hermite(3).log_weights.shape
    (3,)
    """

    nodes: np.ndarray
    log_weights: np.ndarray


@functools.cache
def gauss_hermite(order: int) -> Rule:
    """Return the rule on the real line that is exact for exp(−x²) times a polynomial of degree 2·order − 1."""
    nodes, log_weights = _gauss_rule(np.zeros(order), np.sqrt(np.arange(order + 1) / 2))
    return _frozen(nodes, log_weights + 0.5 * math.log(math.pi) + nodes**2)


@functools.cache
def gauss_laguerre(order: int, alpha: float = 0.0) -> Rule:
    """Return the rule on x > 0 that is exact for x^alpha·exp(−x) times a polynomial of degree 2·order − 1."""
    degree = np.arange(order + 1)
    nodes, log_weights = _gauss_rule(2 * degree[:-1] + alpha + 1.0, np.sqrt(degree * (degree + alpha)))
    return _frozen(nodes, log_weights + math.lgamma(alpha + 1) + nodes - alpha * np.log(nodes))


def _gauss_rule(diagonal: np.ndarray, off: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Golub–Welsch nodes and their log weights.

    The weights come from Christoffel sums, because those of the usual libraries underflow at high orders.
    """
    nodes = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(off[1:-1], -1))
    for _ in range(2):
        previous, current = np.zeros_like(nodes), np.ones_like(nodes)
        squares, log_scale = np.zeros_like(nodes), np.zeros_like(nodes)
        for degree, centre in enumerate(diagonal):
            squares += current**2
            previous, current = (current, ((nodes - centre) * current - off[degree] * previous) / off[degree + 1])
            exponent = np.frexp(np.hypot(previous, current))[1]
            previous, current = np.ldexp(previous, -exponent), np.ldexp(current, -exponent)
            squares, log_scale = np.ldexp(squares, -2 * exponent), log_scale + 2 * exponent
        # A Newton step; the Christoffel–Darboux formula gives the derivative.
        nodes = nodes - off[-1] * previous * current / squares
    return nodes, -np.log(squares) - log_scale * math.log(2)


def _frozen(*arrays: np.ndarray) -> Rule:
    for array in arrays:
        array.flags.writeable = False
    return Rule(*arrays)
