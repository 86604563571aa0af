"""The diagonal of a matrix. `jnp.diagonal` would put a conditional into a GPU's program."""

from typing import Any

import numpy as np


def diagonal(matrix: Any) -> Any:
    """Return the diagonal over the first two axes, of a NumPy or a JAX array."""
    return matrix[np.diag_indices(min(matrix.shape[:2]))]
