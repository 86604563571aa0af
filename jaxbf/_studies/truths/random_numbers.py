"""The random numbers of studies, and the sufficient statistics that are drawn from them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxbf._engine.gate import materialize
from jaxbf._engine.sums import batch_max
from jaxbf._numerics.elementary import exp, log, polynomial
from jaxbf._numerics.special import log_beta_kernel
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.truth import Scatter, Totals

# The random numbers of the stored formats. Each is computed from its key and its position (``place``) alone.
#
# They are those of `jax.random` with partitionable Threefry keys. JAX's own code for a CPU is a loop over the rounds,
# which XLA does not fuse. Here a key is one 64-bit number, so that a whole draw is one vectorised loop.

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
# sin(πt) / t as a series in t², to float64 precision for |t| <= 1/2.
_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def joined_key(words: Array) -> Array:
    """Return a key as one 64-bit number, given its two 32-bit words."""
    return words[0].astype(jnp.uint64) << 32 | words[1].astype(jnp.uint64)


def key_words(key: Array) -> Array:
    """Return the two 32-bit words of a key, which is the form that JAX uses."""
    return jnp.stack([key >> 32, key]).astype(jnp.uint32)


@jax.jit
def _threefry(key: Array, counter: Array) -> Array:
    keys = [(key >> 32).astype(jnp.uint32), key.astype(jnp.uint32)]
    keys.append(keys[0] ^ keys[1] ^ np.uint32(0x1BD11BDA))
    x, y = keys[0], keys[1] + counter
    for block in range(5):
        for turn in _ROTATIONS[block % 2]:
            x = lax.add(x, y)
            y = lax.bitwise_xor(
                lax.shift_left(y, np.uint32(turn)) | lax.shift_right_logical(y, np.uint32(32 - turn)), x
            )
        x, y = x + keys[(block + 1) % 3], y + (keys[(block + 2) % 3] + np.uint32(block + 1))
    return x.astype(jnp.uint64) << 32 | y.astype(jnp.uint64)


def subkey(key: Array, number: Any) -> Array:
    """Return the key that `jax.random.fold_in` gives, which is also the one with this index from `jax.random.split`."""
    return materialize(_threefry(*jnp.broadcast_arrays(key, jnp.asarray(number).astype(jnp.uint32))))


def group_keys(key: Array, groups: int) -> Array:
    """Return a column with the key of each group."""
    return subkey(key, np.arange(groups))[:, None]


def uniforms(key: Array, place: Any, count: int = 1) -> Array:
    """Return ``count`` uniforms, on axis 0, for the observation at each position. They are never 0 or 1."""
    return _as_uniform(subkey(key, count * place + np.arange(count).reshape(-1, *[1] * place.ndim)))


def _as_uniform(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits >> 12 | np.uint64(0x3FF << 52), jnp.float64) - 1 + 2.0**-53


def normal(first: Array, second: Array) -> Array:
    """Return a standard normal value from two uniforms, by Box and Muller's transform."""
    return jnp.sqrt(-2 * log(first)) * cosine_of_half_turn(second)


def cosine_of_half_turn(uniform: Array) -> Array:
    """Return cos(π·u) for u between 0 and 1."""
    t = 0.5 - uniform
    return t * polynomial(_SINE, t * t)


def normal_pair(key: Array, number: Any) -> tuple[Array, Array]:
    """Return both values of Box and Muller's transform. A bit that the angle does not use gives the sine's sign."""
    first, second = (subkey(key, 2 * number + at) for at in range(2))
    radius, turn = materialize(jnp.sqrt(-2 * log(_as_uniform(first)))), _as_uniform(second)
    sine = cosine_of_half_turn(abs(0.5 - turn))
    return materialize((radius * cosine_of_half_turn(turn), radius * jnp.where(second & 1 == 1, sine, -sine)))


class Places(NamedTuple):
    """Positions within groups, which run along the last axis of ``index``.

    Attributes:
        is_old: Whether the streams are those of formats 1 and 2, which keep one value of each normal pair.
        in_pairs: Whether the positions are whole pairs, so that no pair need be computed twice.
    """

    index: Any
    is_old: bool = False
    in_pairs: bool = False

    @classmethod
    def first(cls, groups: int, width: int) -> "Places":
        return cls(np.tile(np.arange(width), (groups, 1)), in_pairs=width % 2 == 0)

    def normals(self, key: Array) -> Array:
        """Return a standard normal value for each position."""
        if self.is_old:
            return normal(*uniforms(key, self.index, 2))
        if not self.in_pairs:
            return jnp.where(self.index & 1 == 0, *normal_pair(key, self.index >> 1))
        pairs = jnp.stack(normal_pair(key, self.index[..., ::2] >> 1), axis=-1)
        return pairs.reshape(*pairs.shape[:-2], -1)


# A normal value is at most `_REACH` in size. The series is in z / √(1 + (z / `_BEND`)²), in which it converges faster.
_REACH, _BEND, _TERMS = 8.6, 6.0, 32
_TOP = _REACH / math.hypot(1, _REACH / _BEND)


@functools.lru_cache(maxsize=4096)
def _gamma_series(a: float) -> np.ndarray:
    """Return the series for the quantiles of a gamma distribution with a shape of at least 1.

    Each is the exact quantile of a normal value that differs from the given one by less than 1e-8.
    """
    from scipy import special

    x = chebyshev.chebpts1(_TERMS)
    z = _TOP * x / np.sqrt(1 - (_TOP * x / _BEND) ** 2)
    if a < 1e4:
        below, above = special.gammaincinv(a, special.ndtr(z)), special.gammainccinv(a, special.ndtr(-z))
        logs = np.log(np.where(z < 0, below, above) / a)
    else:
        # SciPy loses the tails of large shapes, where Temme's (1992) expansion is exact to every digit that counts.
        eta = z / math.sqrt(a)
        eta += polynomial([-1 / 3, 1 / 36, 1 / 1620, -7 / 6480, 5 / 18144], eta) / a - 7 * (1 / 405 + eta / 2592) / a**2
        logs = polynomial([0, 1, -1 / 6, 1 / 36, -1 / 270, 1 / 4320, 1 / 17010, -139 / 5443200], eta)
    series = chebyshev.cheb2poly(chebyshev.chebfit(x, logs / (1 + (z / _BEND) ** 2), _TERMS - 1))
    return np.pad(series, (0, _TERMS - len(series)))


def gamma_tables(shapes: Any) -> np.ndarray:
    """Return what `log_gamma` needs for an array of shapes, on a first axis.

    That is a series and, if some shape is below 1, the power that turns a value for shape + 1 into one for the shape.
    """
    own = np.ravel(shapes).astype(float)
    rows = np.array([_gamma_series(shape + (shape < 1)) for shape in own.tolist()]).T
    return np.vstack([rows, *[(own < 1) / own] * bool((own < 1).any())]).reshape(-1, *np.shape(shapes))


def log_gamma(z: Array, uniform: Callable[[], Array], table: Any) -> Array:
    """Return the log of a gamma value of mean 1, as a rising function of a normal value.

    Below a shape of 1 the quantiles bend too sharply for a series, so a value for shape + 1 is multiplied by a uniform
    to the power 1 / shape. Nothing is rejected, so common random numbers keep working.
    """
    growth = 1 + z * z * _BEND**-2
    found = growth * polynomial(list(table[:_TERMS]), materialize(z / (_TOP * jnp.sqrt(growth))))
    return found if len(table) == _TERMS else found + log(uniform()) * table[-1] + materialize(jnp.log1p(table[-1]))


def summed_quantile(share: Array, mean: Array, start: tuple[Array, Array], following: Any, may_rise: Any) -> Array:
    """Return the least count whose distribution function reaches the share, from a low count and its probability."""

    def is_short(state: tuple[Array, Array, Array]) -> Array:
        count, mass, rest = state
        # Rounding can leave the sum of all the probabilities just below the share.
        return (rest > mass) & ((count < mean) | (mass > 1e-18)) & may_rise(count)

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (count, mass, rest), goes_on = state, is_short(state)
        return count + goes_on, jnp.where(goes_on, following(count, mass), mass), rest - goes_on * mass

    return lax.while_loop(lambda state: batch_max(is_short(state).any()), add, (*start, share))[0]


# Drawing a replicate's sufficient statistics at a cost that its sizes do not affect, and then data to match.
#
# Given its sufficient statistics, a sample has a law without parameters. So the data are drawn from that law, only when
# something needs them, and together the two steps give exactly the truth's distribution.

# A replicate's statistics take their normal values from this counter down, and their uniforms from half of it up. The
# groups' keys count up from 0.
_LAST_COUNTER = 2**32 - 16
# Beyond this ratio of a mean to its spread, the data lose digits that their statistics would keep.
_MOST_OFFSET = 1e6


def _normals(key: Array, pairs: int) -> tuple[Array, Array]:
    return normal_pair(key, _LAST_COUNTER // 2 - 1 - np.arange(pairs))


def _uniforms(key: Array, *shape: int) -> Array:
    return uniforms(key, _LAST_COUNTER // 2 + np.arange(math.prod(shape)).reshape(shape))[0]


def _mask(n: Array, width: int) -> Array:
    return jnp.arange(width)[None] < n[:, None]


class NormalGroups(NamedTuple):
    """Independent normal groups, each of which has a mean and a χ² value.

    The subclasses have blocks of rows with several columns. Their cross products are a Wishart matrix, which is drawn
    by Bartlett's decomposition: a triangular root with a χ value on its diagonal and normal values below.

    Attributes:
        freedom: The degrees of freedom of each block's χ² values, of which a block with few rows has none.
        series: Their `gamma_tables`.
    """

    freedom: Any
    series: Any

    @classmethod
    def of(cls, values: dict[str, Any], n: np.ndarray) -> Any:
        """Return the way to draw groups of these sizes, or None if their values must be drawn themselves."""
        blocks, columns = np.shape(cls.affine(values)[0])
        freedom = np.maximum(n[:blocks, None] - 1.0 - np.arange(columns), 0)
        return cls(freedom, gamma_tables(np.where(freedom > 0, freedom / 2, 1)))

    @staticmethod
    def affine(values: dict[str, Any]) -> tuple[Any, Any]:
        """Return each block's means, and the matrix that turns standard normal columns into its own."""
        mean, sd = (values[name] for name in sorted(values))
        return mean[:, None], sd[:, None, None]

    @staticmethod
    def as_sample(columns: Array, logged: bool) -> Sample:
        """Return the sample that has these values, by block, column and row."""
        return Sample(columns[:, 0], columns[:, 0], logged)

    def keeps_digits(self, values: dict[str, Any]) -> bool:
        """Return whether data in float64 have these statistics to many digits. A design prior is taken to allow it."""
        mean, matrix = map(np.asarray, self.affine(values))
        least, most = abs(np.diagonal(matrix, 0, 1, 2)).min(), abs(matrix).max()
        is_extreme = (least < 1e-100) | (most > 1e100) | (np.maximum(abs(mean).max(), most) > _MOST_OFFSET * least)
        return not is_extreme

    def _standard(self, key: Array, n: Array) -> Scatter:
        """Return the statistics of standard normal columns."""
        (blocks, size), rows = self.freedom.shape, 1.0 * n[: len(self.freedom)]
        below = np.tri(size, k=-1, dtype=bool)
        count, extra = blocks * size, -(-blocks * int(below.sum()) // 2)
        first, second = _normals(key, count + extra)
        mean, z = (part[:count].reshape(blocks, size) for part in (first, second))
        log_squares = materialize(log_gamma(z, lambda: _uniforms(key, blocks, size), self.series))
        root = materialize(exp(0.5 * log_squares) * materialize(jnp.sqrt(self.freedom)))
        root = root[:, :, None] * np.eye(size)
        if size > 1:
            others = jnp.concatenate([first[count:], second[count:]])
            places = np.cumsum(np.tile(below, (blocks, 1, 1))).reshape(blocks, size, size) - 1
            root += jnp.where(below & (self.freedom > 0)[:, None], others[np.maximum(places, 0)], 0)
        return Scatter(rows, mean * lax.rsqrt(rows)[:, None], root)

    def statistics(self, key: Array, values: dict[str, Any], n: Array) -> Scatter:
        (rows, mean, root), (offset, matrix) = self._standard(key, n), self.affine(values)
        return Scatter(rows, offset + _times(matrix, mean[..., None])[..., 0], _times(matrix, root))

    def sample(self, key: Array, values: dict[str, Any], n: Array, width: int, logged: bool) -> Sample:
        """Return data with those statistics: normal values, centred and made orthonormal, times the drawn root."""
        (rows, mean, root), (offset, matrix) = self._standard(key, n), self.affine(values)
        (blocks, size), mask = mean.shape, _mask(rows, width)[:, None]
        z = Places.first(1, width).normals(group_keys(key, blocks * size)).reshape(blocks, size, width)
        basis = [mask[:, 0] * lax.rsqrt(rows)[:, None]]
        for at in range(size):
            column = jnp.where(mask[:, 0], z[:, at], 0)
            # A second pass removes what rounding left of the earlier columns, when the rows are few.
            for earlier in basis * 2:
                column = materialize(column - (column * earlier).sum(axis=1, keepdims=True) * earlier)
            length = lax.rsqrt((column * column).sum(axis=1, keepdims=True))
            basis.append(materialize(jnp.where(self.freedom[:, at, None] > 0, column * length, 0)))
        standard = mean[..., None] + _times(root, jnp.stack(basis[1:], axis=1))
        return self.as_sample(offset[..., None] + _times(matrix, standard), logged)


def _times(left: Array, right: Array) -> Array:
    """Return each block's matrix product. For single columns that is a plain product, which XLA fuses."""
    return left * right if left.shape[2] == 1 else jnp.einsum("bij,bjk->bik", left, right)


def _equicorrelated(size: int, correlation: Any) -> Any:
    """Return the symmetric root of the matrix in which any two of these variables have this correlation."""
    about, along = (1 - correlation) ** 0.5, (1 + (size - 1) * correlation) ** 0.5
    return about * np.eye(size) + (along - about) / max(size, 1)


class NormalColumns(NormalGroups):
    """One block, whose correlated columns are the groups."""

    @staticmethod
    def affine(values: dict[str, Any]) -> tuple[Any, Any]:
        matrix = values["sd"][:, None] * _equicorrelated(len(values["mean"]), values["correlation"][0])
        return values["mean"][None], matrix[None]

    @staticmethod
    def as_sample(columns: Array, logged: bool) -> Sample:
        return Sample(columns[0], columns[0])


class NormalCells(NormalGroups):
    """A block for each group, whose correlated columns are its cells."""

    @staticmethod
    def affine(values: dict[str, Any]) -> tuple[Any, Any]:
        correlation = values["correlation"][:, None, None]
        means, sds = (values[name].reshape(len(correlation), -1) for name in ("mean", "sd"))
        cells = means.shape[1]
        about, along = (1 - correlation) ** 0.5, (1 + (cells - 1) * correlation) ** 0.5
        return means, sds[:, :, None] * (about * np.eye(cells)[None] + (along - about) / cells)

    @staticmethod
    def as_sample(columns: Array, logged: bool) -> Sample:
        return Sample(means := columns.mean(axis=1), means, covariates=columns.swapaxes(1, 2))


class NormalRegression(NormalGroups):
    """A block for each group, with its predictors and then its response."""

    @staticmethod
    def affine(values: dict[str, Any]) -> tuple[Any, Any]:
        count, groups = len(values["slopes"]), len(values["mean"])
        x, last = _equicorrelated(count, values["correlation"][0]) @ np.eye(count, count + 1), np.eye(count + 1)[-1]
        matrix = np.eye(count + 1, count) @ x + last[:, None] * (values["slopes"] @ x + values["sd"][0] * last)[None]
        return values["mean"][:, None] * last[None], matrix[None] * np.ones((groups, 1, 1))

    @staticmethod
    def as_sample(columns: Array, logged: bool) -> Sample:
        return Sample(columns[:, -1], columns[:, -1], covariates=columns[:, :-1].swapaxes(1, 2))


class ExponentialTotals(NamedTuple):
    """The total of exponential values is gamma, and their shares of it are those of any exponential values."""

    series: Any

    @classmethod
    def of(cls, values: dict[str, Any], n: np.ndarray) -> Any:
        return cls(gamma_tables(n))

    def statistics(self, key: Array, values: dict[str, Any], n: Array) -> Totals:
        z = jnp.stack(_normals(key, -(-len(n) // 2)), axis=1).ravel()[: len(n)]
        return Totals(1.0 * n, log(values["mean"]) + log_gamma(z, lambda: _uniforms(key, len(n)), self.series))

    def sample(self, key: Array, values: dict[str, Any], n: Array, width: int, logged: bool) -> Sample:
        free = materialize(-log(uniforms(group_keys(key, len(n)), np.arange(width)[None])[0]))
        shift = self.statistics(key, values, n).total - log(jnp.where(_mask(n, width), free, 0).sum(axis=1) / n)
        return Sample(logs := log(free) + shift[:, None], logs, True)


# A table of a total's distribution has the first of these lengths that reaches 9 standard deviations to each side.
_LENGTHS = 1 << 10, 1 << 15
# Spreading a total over its values takes a number of steps that grows with the root of their mean.
_LARGEST_MEAN = 1000


class PoissonTotals(NamedTuple):
    """The total of counts is looked up in a table of its distribution function, and then spread over them.

    Attributes:
        least: The count at which each group's table begins.
        shares: The distribution function at that count and the following ones.
    """

    least: Any
    shares: Any

    @classmethod
    def of(cls, values: dict[str, Any], n: np.ndarray) -> Any:
        from scipy import special

        each = values["rate"] * values["exposure"]
        if not (each <= _LARGEST_MEAN).all():
            return None
        return cls._tabulated(n * each, n * each, lambda counts: special.pdtr(counts, (n * each)[:, None]))

    @classmethod
    def _tabulated(cls, mean: np.ndarray, variance: np.ndarray, distribution: Any) -> Any:
        reach = 9 * np.sqrt(variance) + 30
        # A design prior leaves the mean unknown, and then no length will do.
        if (length := next((length for length in _LENGTHS if (2 * reach < length).all()), None)) is None:
            return None
        least = np.maximum(np.floor(mean - reach), 0)
        return cls(least, distribution(least[:, None] + np.arange(length)))

    def statistics(self, key: Array, values: dict[str, Any], n: Array) -> Totals:
        share, (groups, length) = _uniforms(key, len(n)), self.shares.shape
        found = first = length * jnp.arange(groups)
        for step in length >> np.arange(1, length.bit_length()):
            is_short = jnp.ravel(self.shares).at[found + (step - 1)].get(mode="promise_in_bounds") < share
            found = materialize(found + step * is_short)
        return Totals(1.0 * n, self.least + (found - first), n * values["exposure"] if "exposure" in values else None)

    def sample(self, key: Array, values: dict[str, Any], n: Array, width: int, logged: bool) -> Sample:
        def take(rest: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            left = jnp.maximum(n - row[0], 1.0)
            own = jnp.where(left > 1, self._part(row[1], rest, jnp.maximum(left, 2)), rest)
            return rest - own, own

        shares = uniforms(subkey(key, np.arange(len(n)))[None], np.arange(width)[:, None])[0]
        counts = lax.scan(take, self.statistics(key, values, n).total, (jnp.arange(width), shares))[1].T
        exposure = jnp.broadcast_to(values["exposure"][:, None], counts.shape) if "exposure" in values else None
        return Sample(counts, counts, exposure=exposure)

    @staticmethod
    def _part(share: Array, rest: Array, left: Array) -> Array:
        """Return the part of the ``rest`` that falls to the first of the values ``left``: a binomial quantile."""
        mean, odds = rest / left, 1 / (left - 1)
        # XLA may compute the start twice with different rounding, so what is floored must never be a whole number.
        start = jnp.maximum(jnp.floor(mean - 3 * math.pi * jnp.sqrt(mean)), 0)
        kernel = log_beta_kernel(start + 1, rest - start + 1, log(odds))
        mass = exp(kernel) * left * (1 + odds) / (rest + 1)

        def following(count: Array, mass: Array) -> Array:
            return mass * odds * (rest - count) / (count + 1)

        return summed_quantile(share, mean, (start, mass), following, lambda count: count < rest)


class BinomialTotals(PoissonTotals):
    """Given their number, the successes fall on any of the places with the same probability."""

    @classmethod
    def of(cls, values: dict[str, Any], n: np.ndarray) -> Any:
        from scipy import special

        def distribution(counts: np.ndarray) -> np.ndarray:
            left = np.maximum(n[:, None] - counts, 1)
            return np.where(counts < n[:, None], special.betaincc(counts + 1, left, share[:, None]), 1.0)

        share = values["probability"]
        return cls._tabulated(n * share, n * share * (1 - share), distribution)

    @staticmethod
    def _part(share: Array, rest: Array, left: Array) -> Array:
        return 1.0 * (share * left < rest)
