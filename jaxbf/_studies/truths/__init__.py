"""What a study draws its data from.

The built-in truths are in `distributions` and `other_designs`, on the base classes of `parameters`.
A user's own are in `own_truths`. `drawing` makes one replicate of any of them, from the stored streams of
`random_numbers`, which also draws sufficient statistics. It applies the censoring and the proposals of importance
sampling. A study knows every truth through `jaxbf._protocol.truth.Truth`.
"""
