"""Two built-in tests, written as custom models."""

import jax
import jax.numpy as jnp
from jax.scipy import special, stats

import jaxbf


def gamma_means(training_sizes=2):
    def density(x, group, shape, mean):
        return stats.gamma.logpdf(x, shape, scale=mean / shape)

    def shape_prior(shape):
        return 0.5 * jnp.log(special.polygamma(1, shape) - 1 / shape)

    both = {"shape": "positive", "mean": "positive"}
    same = jaxbf.Hypothesis("one mean", density, lambda shape, mean: shape_prior(shape) - jnp.log(mean), both)
    apart = jaxbf.Hypothesis(
        "own means",
        density,
        shape_prior,
        {"shape": "positive"},
        group_parameters={"mean": "positive"},
        log_group_prior=lambda shape, mean: -jnp.log(mean),
        sampler=lambda key, group, shape, mean: jax.random.gamma(key, shape) * mean / shape,
    )
    return jaxbf.custom_model([same, apart], training_sizes, nested=True, positive=True)


def common_mean(mu0, training_sizes=2):
    def density(x, group, sd, mean=mu0):
        return stats.norm.logpdf(x, mean, sd)

    own = {"group_parameters": {"sd": "positive"}, "log_group_prior": lambda sd, mean=None: -jnp.log(sd)}
    fixed = jaxbf.Hypothesis("the mean is mu0", density, lambda: 0.0, {}, **own)
    free = jaxbf.Hypothesis("the mean is free", density, lambda mean: 0.0, {"mean": "real"}, **own)
    return jaxbf.custom_model([fixed, free], training_sizes, nested=True)
