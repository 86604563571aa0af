"""Tuned Numba rivals for the four papers' models, on all cores. They are for ordinary data, without ties."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from bench.numba_rivals import gamma, genexp, location, normal_k3
from bench.rival_tables import gamma_tables, genexp_tables

_FBF_SIZES = {"normal": (10, 10), "lognormal": (10, 10), "gamma": (10, 10), "genexp": (20,)}
_CHUNK = 2048


def training(name: str, groups: Sequence[np.ndarray], median: bool) -> np.ndarray:
    """The log of each data set's mean or median correction to log_bf[-1, 0], up to a constant common to both.

    Each group has a row for each data set. "normal" takes three groups and mu0 = 0.
    """
    groups = [np.ascontiguousarray(x, float) for x in groups]
    if name == "normal":
        return np.log(normal_k3.average_ratios(*normal_k3.pair_tables(groups), median))
    if name == "lognormal":
        return np.log(location.lognormal_averages(*map(np.log, groups), median))
    function, tables = {"gamma": (gamma.averages, gamma_tables), "genexp": (genexp.corrections, genexp_tables)}[name]
    return np.log(function(*groups, *map(np.ravel, tables()), median))


def fbf(name: str, groups: Sequence[np.ndarray]) -> np.ndarray:
    """log_bf[-1, 0] at the default b, for two groups of 10, or for "genexp" one of 20."""
    function = _fbf_kernel(name, [x.shape[1] for x in groups])
    groups = [np.ascontiguousarray(np.log(x) if name == "lognormal" else x, float) for x in groups]
    return _in_chunks(lambda start: function(*(x[start : start + _CHUNK] for x in groups)), len(groups[0]))


def fbf_study(name: str, sizes: Sequence[int], replicates: int) -> np.ndarray:
    """Draw from Normal(0, (1, 3)), Lognormal(0, (1, 2)), Gamma(1, (1, 3)) or GenExp(1.5), then as `fbf`."""
    function = _fbf_kernel(name, sizes)

    def chunk(start: int) -> np.ndarray:
        # NumPy's ziggurat releases the GIL, as the kernels do.
        random = np.random.Generator(np.random.SFC64(start))
        shape = len(sizes), min(_CHUNK, replicates - start), sizes[0]
        if name == "genexp":
            return function(-np.log(-np.expm1(random.standard_exponential(shape[1:]) / -1.5)))
        x, y = random.standard_exponential(shape) if name == "gamma" else random.standard_normal(shape)
        y *= 2 if name == "lognormal" else 3
        return function(x, y)

    return _in_chunks(chunk, replicates)


def normal_study_by_statistics(replicates: int) -> np.ndarray:
    """As `fbf_study` for "normal", but it draws each group's mean and variance as jaxbf does."""
    sds, size = np.array([[1.0], [3.0]]), location.SIZE

    def chunk(start: int) -> np.ndarray:
        random, shape = np.random.Generator(np.random.SFC64(start)), (2, min(4 * _CHUNK, replicates - start))
        means, variances = random.standard_normal(shape), random.standard_gamma((size - 1) / 2, shape)
        return location.normal_fbf_of_moments(means * (sds / size**0.5), variances * (2 * sds**2 / size))

    with ThreadPoolExecutor(numba.get_num_threads()) as pool:
        return np.concatenate(list(pool.map(chunk, range(0, replicates, 4 * _CHUNK))))


def _fbf_kernel(name: str, sizes: Sequence[int]) -> Callable[..., np.ndarray]:
    if tuple(sizes) != _FBF_SIZES[name]:
        raise ValueError(f"The {name} rival is tuned for sizes {_FBF_SIZES[name]}, not {tuple(sizes)}.")
    if name == "gamma":
        return lambda x, y: gamma.fbf(x, y, *gamma.rules())
    return {"normal": location.normal_fbf, "lognormal": location.lognormal_fbf, "genexp": genexp.fbf}[name]


def _in_chunks(function: Callable[[int], np.ndarray], count: int) -> np.ndarray:
    with ThreadPoolExecutor(numba.get_num_threads()) as pool:
        return np.concatenate(list(pool.map(function, range(0, count, _CHUNK))))
