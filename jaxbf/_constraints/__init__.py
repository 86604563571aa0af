"""Hypotheses such as "a > b = c", from their text to disjoint regions. Plain NumPy, which both paths share.

A constraint is a row (a, c), and says that a·θ + c is zero or positive.
"""
