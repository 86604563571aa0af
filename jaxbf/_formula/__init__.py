"""Model formulas such as "y ~ a * b". `parsing` reads their terms and variables, with the operators of `crossing`."""
