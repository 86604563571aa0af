"""The averages over training samples that the intrinsic Bayes factors need.

A minimal training sample is the least part of the data that makes every improper prior proper. An intrinsic Bayes
factor corrects the ratio of the marginal likelihoods of all the data by an average of the opposite ratio over such
samples. `averages` declares the three averages: the arithmetic mean, the geometric mean and the median.

A `scheme.TrainingScheme` says how the samples are formed, and `choice.training_scheme` picks one:

- `group_subsets` joins a subset of each group. There can be billions of samples, so `streaming` averages them as they
  come. That loop is slow to compile, so a single small data set is served without it.
- `row_subsets` takes any few rows of a linear model, or joins subsets whose integrals a custom model computes once.
- `sequential` draws censored units one by one until it has enough events.

The other schemes keep all their samples in arrays. Each scheme lists all its samples up to a limit, and draws a random
subset beyond it (`sampling`). Saved studies depend on those random streams, so they must not change.

A *tile* is a batch of training samples that are computed together, and a *lane* is one position in it. A *close pair*
is two nearly tied values, which can dominate a mean. A *series* is a quantity with one value for each training sample,
such as the log ratio for one pair of hypotheses.
"""
