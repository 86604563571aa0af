"""From a formula's terms to the columns of a regression.

`design_matrix` is the entry, and `term_coding` codes each term.
"""
