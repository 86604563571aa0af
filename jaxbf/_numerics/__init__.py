"""Quadrature rules, special functions, interpolation tables and order statistics. Nothing here knows about models.

Integrals are computed in logs. Most rules return a `rules.Integral`, which is the log of the integral with an estimate
of that log's absolute error. The estimate usually comes from a second, coarser rule, and a rule's `order` sets its
number of nodes. Nodes are placed without gradient, so derivatives pass through the integrand alone.

`rules` has the Gauss–Hermite rule that the built-in models use. `trapezoid` and `cubature` serve integrands whose peak
must first be found. `polyhedra` gives the probabilities of order constraints. `chebyshev` replaces costly integrals by
polynomials, and `selection` finds the median of a stream without sorting it.
"""
