"""What you need to write a model whose marginal likelihoods you can compute. See docs/extending.md."""

from jaxbf._protocol.mathematics import Features, Lives, Marginals, TrainingMarginals
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.words import ClassicalTest, Estimate

__all__ = ["ClassicalTest", "Estimate", "Features", "Lives", "Marginals", "Model", "Sample", "TrainingMarginals"]
