"""Importance sampling: drawing from an equal mixture of other laws, and weighting by the likelihood ratio."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbf._errors import InputError
from jaxbf._numerics.elementary import exp
from jaxbf._protocol.sample import Sample
from jaxbf._studies.truths.laws import PROPOSAL_STREAM, Law, is_built_in
from jaxbf._studies.truths.random_numbers import Places, subkey, uniforms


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
    return [law._describe(groups) for law in laws]


def _component(laws: tuple[Law, ...], key: Array) -> Array:
    return jnp.floor(len(laws) * uniforms(subkey(key, PROPOSAL_STREAM), jnp.zeros((), int))[0])


def draw_mixture(laws: tuple[Law, ...], key: Array, places: Places, n: Any) -> Sample:
    """Return the values of one of the laws. They are logs if every law draws logs."""
    component, in_logs = _component(laws, key), all(law.family._logs for law in laws)

    def chosen(options: dict[int, Any]) -> Any:
        found = options.pop(min(options))
        for at, other in options.items():
            found = jax.tree.map(functools.partial(jnp.where, component == at), other, found)
        return found

    # The laws of one family share a draw, with the chosen one's parameters.
    drawn: dict[int, Sample] = {}
    for name in dict.fromkeys(law.name for law in laws):
        own = {at: law for at, law in enumerate(laws) if law.name == name}
        sample = chosen(dict(own)).draw(key, None, places, n)
        values = exp(sample.values) if sample.logged and not in_logs else sample.values
        drawn |= dict.fromkeys(own, replace(sample, values=values, mask=values, logged=in_logs))
    return chosen(drawn) if len(set(map(id, drawn.values()))) > 1 else drawn[0]


def log_likelihoods(truth: Law, laws: tuple[Law, ...], key: Array, sample: Sample) -> Array:
    """Return the log likelihood of the uncensored sample under the truth, and then under each law of the proposal."""
    terms = [law.family._log_densities(sample, law.at(key)) for law in (truth, *laws)]
    return jnp.stack([jnp.where(sample.mask, term, 0).sum() for term in terms])


def weight(log_likelihood: Array) -> Array:
    """Return the likelihood ratio of the truth to the mixture, from `log_likelihoods`."""
    top = log_likelihood[1:].max()
    return exp(log_likelihood[0] - top) / exp(log_likelihood[1:] - top).mean()
