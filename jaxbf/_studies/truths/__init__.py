"""What a study draws its data from.

The built-in truths are in `distributions`, `nonnormal`, `linear_truth` and `other_truths`, on the base classes of
`parameters`. A user's own are in `own_truths`. `drawing` makes one replicate of any of them, from the
stored streams of `random_numbers`, or from its `sufficient` statistics, with `censoring` and the `proposals` of
importance sampling.
"""
