"""Analyses of one data set, each of which is one call that returns a printable result.

`analyze` computes every available Bayes factor and returns a `report`, which opens with its `conclusion` and has
warnings from `diagnostics`. The other analyses show how a factor depends on one thing: the fraction b (`sensitivity`),
each observation (`influence`), the sample size (`accumulation`), the hypothesised mean (`mu0_curve`), or the terms of a
regression (`term_subsets`). In their results, a *slope* is a first derivative and a *curvature* a second.
"""
