"""Log-probabilities that stay accurate, and differentiable, at the edges of their parameters."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

from qcjax.core.checks import Number

# Keeps 0 · log 0 at 0, with the right slope, and an impossible count at a finite cost.
TINY = 1e-100


def binomial(
    successes: Number, trials: Number, chance: Number, correlation: Number = None
) -> Number:
    """Binomial or, with a correlation among the trials, beta-binomial."""
    failures = trials - successes
    chance, other = (jnp.where(share < 0, 0.0, share) + TINY for share in (chance, 1 - chance))
    ways = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)
    independent = ways + successes * jnp.log(chance) + failures * jnp.log(other)
    if correlation is None:
        return independent
    size = 1 / correlation - 1
    rising = _log_rising(chance * size, successes) + _log_rising(other * size, failures)
    return independent + rising - _log_rising(size, trials)


def poisson(count: Number, mean: Number) -> Number:
    return count * jnp.log(mean) - mean - gammaln(count + 1)


def negative_binomial(count: Number, mean: Number, dispersion: Number) -> Number:
    """With variance mean + dispersion · mean²."""
    size = 1 / dispersion
    spread = _log_rising(size, count) - (size + count) * jnp.log1p(mean * dispersion)
    return count * jnp.log(mean) + spread - gammaln(count + 1)


def gamma(value: Number, mean: Number, variation: Number) -> Number:
    """With standard deviation variation · mean."""
    shape, ratio = variation**-2, value / mean
    constant = shape * (jnp.log(shape) - 1) - gammaln(shape)
    return shape * (jnp.log(ratio) - ratio + 1) + constant - jnp.log(value)


def censored_normal(share: Number, mean: Number, sd: Number) -> Number:
    """A normal whose values below 0 and above 1 are recorded as 0 and 1."""
    at_an_end = norm.logcdf(jnp.where(share == 0, -mean, mean - 1) / sd)
    return jnp.where((share == 0) | (share == 1), at_an_end, norm.logpdf(share, mean, sd))


def _log_rising(base: Number, count: Number) -> Number:
    """log of base (base + 1) … (base + count − 1) / base^count, which is small for a large base."""
    is_large = base > 1e3
    large, small = jnp.where(is_large, base, 1e3), jnp.where(is_large, 1.0, base)
    correction = (1 / (large + count) - 1 / large) / 12
    stirling = (large + count - 0.5) * jnp.log1p(count / large) - count + correction
    direct = gammaln(small + count) - gammaln(small) - count * jnp.log(small)
    return jnp.where(count == 0, 0.0, jnp.where(is_large, stirling, direct))
