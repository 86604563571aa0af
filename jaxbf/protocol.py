"""What you need to write a model whose marginal likelihoods you can compute. See docs/extending.md."""

from jaxbf._protocol.mathematics import Features, Marginals, SurvivalData, TrainingMarginals
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import ClassicalTest, Estimate
from jaxbf._protocol.sample import Sample

__all__ = ["ClassicalTest", "Estimate", "Features", "Marginals", "Model", "Sample", "SurvivalData", "TrainingMarginals"]
