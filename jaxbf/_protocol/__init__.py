"""The interface between a statistical test and the rest of the library.

A test is a subclass of `model.Model`. It declares its marginal likelihoods (`mathematics`), what reports say about it
(`reporting`), and any optional features, such as censoring or intrinsic factors (`capabilities`). The marginal
likelihood at the fraction b is ∫ L^b π, for the likelihood L and the prior π.

A model receives its data as a padded `sample.Sample` or as `summaries`, and reduces them to its own statistics.
Censored lifetimes become `mathematics.SurvivalData`. Its ``data_kind``, from `data_kinds`, says how its tables are
read, which `columns` may accompany its values, and how they are checked.
"""
