"""The six default Bayes factors, each written once for all models.

A fractional factor (FBF, AFBF) corrects the ratio of the marginal likelihoods by the same ratio at a fraction b of the
likelihood. An intrinsic factor (AIBF, MIBF, GIBF, EIBF) corrects it by an average over training samples. The JZS
factor, which stands beside them, has a proper prior and needs no correction.

`methods` has the public functions, `availability` says which exist for a model and which to go by, and `fractions`
chooses and checks b. `core` has the steps that they share, and `problem` runs those as compiled code for one call.
"""
