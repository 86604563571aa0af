"""The four papers' worked examples and simulation tables."""
