"""What you need to write a model whose marginal likelihoods you can compute. See docs/extending.md."""

from jaxbf._models.protocol import ClassicalTest, Features, Marginals, Model, TrainingMarginals
from jaxbf._sample import Sample

__all__ = ["ClassicalTest", "Features", "Marginals", "Model", "Sample", "TrainingMarginals"]
