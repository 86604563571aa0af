"""The same Bayes factors by adaptive quadrature in SciPy, to check the JAX path against.

The two paths share input checks and the result type, and no numerical code. This one integrates where
the other uses closed forms or tables, so it is far slower, and it cannot be jitted or differentiated.
"""

from jaxbf.reference._check import Agreement, check
from jaxbf.reference._methods import afbf, aibf, eibf, fbf, gibf, mibf

__all__ = ["Agreement", "afbf", "aibf", "check", "eibf", "fbf", "gibf", "mibf"]
