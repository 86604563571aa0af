"""Monte Carlo studies of the Bayes factors: simulation, sample-size planning and calibration of the fraction b.

A study draws many data sets from a known distribution, the truth, and computes the Bayes factors of each. These words
recur:

- A replicate is one simulated data set. It depends only on the seed, the truth, the sizes and its own number.
- A cell is one truth with one set of group sizes and one censoring scheme. All models share a cell's replicates.
- A scenario is one cell with one model, and a `design.Design` holds all the cells and models of a study.
- A span is a range of consecutive replicates of one cell, and a piece holds the results for one span.
- The tallies are the sums over replicates from which the summary is computed.

`simulate`, `planning` and `calibration` are the entry points. `runner` hands spans to the threads and hosts, and a
`scenario_runner.ScenarioRunner` takes each span through the compiled `stages`. `drawing` generates the data, from
`distributions`, `samplers` and `censoring`. `checkpoint` saves finished pieces in the format of `storage`, and
`study.Study` presents the results. The random streams are part of the stored format.
"""
