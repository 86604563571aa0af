"""A second implementation of the Bayes factors, by adaptive quadrature in SciPy, to check the JAX path against.

The two paths share the input checks, the reading of constraints and the result type, and no numerical code. This one
integrates where the other uses closed forms or tables, unless the integral is itself a special function of SciPy's. So
it is far slower, and it cannot be jitted or differentiated. Each built-in test has a reference here that gives its
marginal likelihoods, and the methods are written once on top of those. `check` runs both paths on one data set and
compares them.
"""

from jaxbf.reference._check import Agreement, check
from jaxbf.reference._methods import afbf, aibf, eibf, fbf, gibf, jzs, mibf

__all__ = ["Agreement", "afbf", "aibf", "check", "eibf", "fbf", "gibf", "jzs", "mibf"]
