"""The reading of hypotheses such as "a > b = c", from their text to disjoint regions.

A constraint is a row (a, c), which says that a·θ + c is zero (an equality) or positive (an inequality). A region is the
set where several inequalities all hold, and a hypothesis is its equalities with one or more disjoint regions, called
its pieces. `parsing` turns text into rows, `regions` does the geometry, and `statements` checks a whole
list of hypotheses. The package uses no JAX, so the reference path shares it.
"""
