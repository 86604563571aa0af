"""Analyses of one data set, each of which is one call that returns a printable result.

`analyze` computes every available Bayes factor and returns a `report`, which opens with the conclusion of its
`outcome`. The other analyses show how a factor depends on one thing: the fraction b (`sensitivity`), the hypothesised
mean (`curves`), each observation, the sample size or a second study (`partial_data`), or the terms of a regression
(`term_subsets`). `pairwise` compares a factor's levels, and `stopping` has the rule of a sequential design. In the
results, a *slope* is a first derivative and a *curvature* a second.
"""
