"""Statistics, integrals and estimates that several built-in tests share, arranged by family of distributions.

A test's marginal likelihood is found by integrating out in closed form whatever parameters allow it, and the rest by a
rule from `_numerics`. The modules here supply those integrands. The likelihood is raised to a fraction b, so sample
sizes appear as effective counts such as a = b·n, which need not be whole. A quick rule is a cheaper quadrature that
studies use, and a pair table holds the marginals of minimal training samples as a function of one statistic.

`moments`, `constrained`, `student` and `orderings` serve normal data and constraints on their parameters. `survival`,
`censored` and `shared_times` serve lifetimes, where `lives` is always a `SurvivalData`: the logs `x` of the event times
with weights `p`, and the logs `c` of the censoring times with weights `q`. `jzs` and `anova_terms` have the JZS
factors. `frequentist`, `intervals` and `scales` compute the classical tests and posterior estimates in a report.
`scales` also has the base of the tests of equal means, variances or rates.
"""
