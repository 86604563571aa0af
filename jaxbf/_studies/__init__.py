"""Monte Carlo studies of the Bayes factors: simulation, sample-size planning and calibration of the fraction b.

A study draws many data sets from a known distribution, the truth, and computes the Bayes factors of each. These words
recur:

- A replicate is one simulated data set. It depends only on the seed, the truth, the sizes and its own number.
- A cell is one truth with one set of group sizes and one censoring scheme. All models share a cell's replicates.
- A scenario is one cell with one model, and a `design.Design` holds all the cells and models of a study.
- A span is a range of consecutive replicates of one cell, and a piece holds the results for one span.
- The `tallies` are the sums over replicates from which the summary is computed.

`simulate` checks the `design` and its `grid`. The packages follow a study in order: `truths` draws the data, `running`
computes their results, and `results` presents them. `storage` has the format on disk, and `checkpoint` the folder of
finished pieces. `sample_size` and `calibration` run studies in a search.
The random streams are part of the stored format.
"""
