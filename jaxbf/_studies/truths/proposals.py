"""Importance sampling: drawing from an equal mixture of other laws, and weighting by the likelihood ratio."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbf._errors import InputError
from jaxbf._numerics.elementary import exp
from jaxbf._protocol.sample import Sample
from jaxbf._studies.truths.laws import PROPOSAL_STREAM, Law, describe_law, is_built_in
from jaxbf._studies.truths.random_numbers import subkey, uniforms


def describe_proposal(proposal: Any, truth: Any, groups: int) -> list[dict[str, Any]]:
    """Return the laws of the mixture as plain values, after checking that the weights will be right."""
    laws = list(proposal) if isinstance(proposal, list | tuple) else [proposal]
    if not is_built_in(truth):
        raise InputError(
            "A proposal needs the truth's likelihood, which a sampler or ready data sets do not have. Use a built-in "
            "distribution as the truth, or omit the proposal."
        )
    if not laws or not all(is_built_in(law) and not law._priors(groups) for law in laws):
        raise InputError(
            f"proposal must be a built-in distribution without design priors, or a list of them, not {proposal!r}."
        )
    for law in laws:
        if reason := law._why_not_comparable(truth, groups):
            raise InputError(
                f"The proposal {law!r} does not cover the truth {truth!r}: {reason}. Use the truth's own family with "
                "other parameters."
            )
    if all(reasons := [law._why_not_covering(truth, groups) for law in laws]):
        raise InputError(
            f"The proposal does not cover the truth {truth!r}: {reasons[0]}. The rates would miss the other data. "
            "Use the truth's own family with other parameters, or add the truth to the list of proposals."
        )
    return [describe_law(law, groups) for law in laws]


def _component(laws: tuple[Law, ...], key: Array) -> Array:
    return jnp.floor(len(laws) * uniforms(subkey(key, PROPOSAL_STREAM), jnp.zeros((), int))[0])


def chosen_values(laws: tuple[Law, ...], key: Array, family: str) -> dict[str, Any]:
    """Return the parameters of the law that this replicate is drawn from, if that law is of this family."""
    component, own = _component(laws, key), {at: law.values for at, law in enumerate(laws) if law.name == family}
    values = own.pop(min(own))
    for at, other in own.items():
        values = jax.tree.map(functools.partial(jnp.where, component == at), other, values)
    return values


def draw_mixture(laws: tuple[Law, ...], key: Array, width: int, n: Any, start: Any) -> Array:
    """Return a row of values for each group, all from one of the laws. They are logs if every law draws logs."""
    in_logs, found = all(law.family._logs for law in laws), None
    for name, law in {law.name: law for law in laws}.items():
        values = law.draw(key, width, chosen_values(laws, key, name), n, start)
        values = exp(values) if law.family._logs and not in_logs else values
        is_chosen = jnp.array([_component(laws, key) == at for at, one in enumerate(laws) if one.name == name]).any()
        found = values if found is None else jnp.where(is_chosen, values, found)
    assert found is not None
    return found


def log_likelihoods(truth: Law, laws: tuple[Law, ...], key: Array, sample: Sample) -> Array:
    """Return the log likelihood of the uncensored sample under the truth, and then under each law of the proposal."""
    terms = [law.family._log_densities(sample, law.at(key)) for law in (truth, *laws)]
    return jnp.stack([jnp.where(sample.mask, term, 0).sum() for term in terms])


def weight(log_likelihood: Array) -> Array:
    """Return the likelihood ratio of the truth to the mixture, from `log_likelihoods`."""
    top = log_likelihood[1:].max()
    return exp(log_likelihood[0] - top) / exp(log_likelihood[1:] - top).mean()
