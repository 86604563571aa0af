"""Each method once, for every model."""
