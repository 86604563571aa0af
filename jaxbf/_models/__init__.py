"""One file for each test: its hypotheses, marginals, training marginals and cautions."""
