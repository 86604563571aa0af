"""One-call analyses of a data set."""
