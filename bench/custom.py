"""A custom model of gamma means, with group parameters and with every parameter named apart."""

import time
import warnings

import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

import jaxbf
from bench.timing import best_times, print_table


def density(x: float, group: int, shape: float, mean: float) -> float:
    return stats.gamma.logpdf(x, shape, scale=mean / shape)


def prior(shape: float, **means: float) -> float:
    return 0.5 * jnp.log(special.polygamma(1, shape) - 1 / shape) - sum(map(jnp.log, means.values()))


def of_two(x: float, group: int, shape: float, first: float, second: float) -> float:
    return density(x, group, shape, jnp.where(group == 0, first, second))


same = jaxbf.Hypothesis("one mean", density, prior, {"shape": "positive", "mean": "positive"})
own = jaxbf.Hypothesis(
    "own", density, prior, {"shape": "positive"}, {"mean": "positive"}, lambda shape, mean: -jnp.log(mean)
)
named = jaxbf.Hypothesis("named", of_two, prior, dict.fromkeys(["shape", "first", "second"], "positive"))
models = {
    "With `group_parameters`": jaxbf.custom_model([same, own], 2, nested=True),
    "Three `parameters`": jaxbf.custom_model([same, named], (2, 2), nested=True),
}
warnings.simplefilter("ignore", jaxbf.AccuracyWarning)
data, rows = list(np.random.default_rng(0).gamma(2, size=(6, 20))), []
exact = jaxbf.aibf(jaxbf.GammaMeans(), data[:2]).log_bf[1, 0]
for name, model in models.items():
    start = time.perf_counter()
    found = jaxbf.aibf(model, data[:2])
    first = time.perf_counter() - start
    seconds = best_times({name: lambda model=model: jaxbf.aibf(model, data[:2])}, 2)[name]
    errors = (f"{error:.0e}" for error in (abs(found.log_bf[1, 0] - exact), found.error[1, 0]))
    rows.append([name, f"{found.training_used:,}", first, seconds, 1e6 * seconds / found.training_used, *errors])
print_table(
    ["AIBF of two gamma groups of 20", "Samples", "First call, s", "Again, s", "µs a sample", "Miss", "`error`"], rows
)
model = next(iter(models.values()))
two, six = best_times({k: lambda k=k: jaxbf.fbf(model, data[:k]) for k in (2, 6)}, 5).values()
print_table(
    ["FBF, groups of 20", "Two groups, s", "Six groups, s", "Ratio"], [[next(iter(models)), two, six, six / two]]
)
