"""The built-in tests, one file each.

A test is a frozen dataclass that implements `Model` from `_protocol`. It names its hypotheses, reduces the data to
`statistics`, and gives each hypothesis's log marginal likelihood with the likelihood raised to a fraction b. Factors
that all the hypotheses share may be left out, since they cancel in a Bayes factor. For the intrinsic Bayes factors,
`training_features` summarises a subset of one group, and `training_marginals` joins one such subset from each group
into the marginals of a training sample. The other methods supply a report's estimates, classical tests and cautions,
and tell a study which hypothesis is true. Mathematics that several tests share is in `_families`.

A new test is exported by a line in `jaxbf/__init__.pyi`, where `_catalogue` finds it. Its SciPy check is the class in
`reference` that is named after it.
"""
