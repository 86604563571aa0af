"""From a formula's terms to the columns of a linear model.

`design_matrix` is the entry for a regression, whose terms `term_coding` codes. `factorial` is that for an analysis of
variance, whose contrasts are in `effect_coding`.
"""
