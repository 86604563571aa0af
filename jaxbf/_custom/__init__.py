"""Models made from the user's own likelihoods and priors, whose marginals are found by numerical integration.

A `hypothesis.Hypothesis` has *shared* parameters, which are common to all groups, and may have *group* parameters (in
the code, "own"), of which each group has a copy. Each parameter is mapped to the real line for integration.

`model.custom_model` picks the model's class. With shared parameters alone it is `model.CustomModel`, which `joint`
integrates by one product rule, except that a location's several peaks need the adaptive rule of `grouped`. With group
parameters or censoring it is another class of `model`, and `grouped` nests the integrals.
"""
