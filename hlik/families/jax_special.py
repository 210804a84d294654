"""Special functions for log-densities in JAX, whose derivatives stay accurate as a dispersion nears its limit.

Their first three derivatives are written out. Left to JAX, they would take many seconds to compile.
"""

from collections.abc import Callable
from functools import partial
from math import factorial, prod
from typing import Any

import jax
import jax.numpy as jnp

SERIES_BELOW = 0.02
SHIFT = 10  # from here on, these terms of Stirling's series, in 1/x, 1/x³, ..., are exact to 1e-15
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def _with_derivatives(derivative: Callable[..., Any]) -> Callable[..., Any]:
    """The function whose n-th derivative in its last argument is `derivative(n, *arguments)`."""

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def of_order(order: int, *arguments: Any) -> Any:
        return compiled(order, *arguments)

    @of_order.defjvp
    def _(order: int, arguments: Any, changes: Any) -> tuple[Any, Any]:
        return of_order(order, *arguments), of_order(order + 1, *arguments) * changes[-1]

    compiled = jax.jit(derivative, static_argnums=0)
    return partial(of_order, 0)


def _stirling_error(order: int, x: Any) -> Any:
    """A derivative of log Γ(x) − (x − ½) log x + x − ½ log 2π."""
    total = 0.0
    for j in reversed(range(len(STIRLING))):
        total = total / (x * x) + STIRLING[j] * prod(range(2 * j + 1, 2 * j + 1 + order))
    return (-1) ** order * total / x ** (order + 1)


def _log_gamma(order: int, x: Any) -> Any:
    if order == 0:
        return jax.lax.lgamma(x)
    z = x + SHIFT
    leading = (jnp.log(z) - 0.5 / z, (1 + 0.5 / z) / z, -(1 + 1 / z) / z**2)[order - 1]
    first = jnp.sum((x + jnp.arange(SHIFT)) ** -order)
    return leading + _stirling_error(order, z) + (-1) ** order * factorial(order - 1) * first


def _log1p_minus(order: int, x: Any) -> Any:
    if order:
        return (-x / (1 + x), -1 / (1 + x) ** 2, 2 / (1 + x) ** 3)[order - 1]
    series = 0.0
    for power in range(10, 1, -1):
        series = 1 / power - x * series
    return jnp.where(x < SERIES_BELOW, -x * x * series, jnp.log1p(x) - x)


def _log_rising(order: int, y: Any, k: Any) -> Any:
    """The terms with j < SHIFT are summed, and the other m come from Stirling's series at both ends."""
    j, k = jnp.arange(1.0, SHIFT), jnp.where(y > 1, k, 1.0)  # an empty sum must not divide by a vanishing k
    j, m, start = jnp.where(j < y, j, 0.0), jnp.maximum(y - SHIFT, 0.0), k + SHIFT
    end, x = start + m, m / start
    rest = _stirling_error(order, end) - _stirling_error(order, start)
    if order == 0:
        rest += start * _log1p_minus(0, x) + (m - 0.5) * jnp.log1p(x) + m * jnp.log1p(SHIFT / k)
        return jnp.sum(jnp.log1p(j / k)) + rest
    # With q = k / (k + j), each term's n-th derivative is ± (n − 1)! (1 − qⁿ) / kⁿ.
    q, q_start, q_end = k / (k + j), k / start, k / end
    first = jnp.sum(j / (k + j) * sum(q**power for power in range(order)))
    both = SHIFT / start + q_start * (SHIFT + m) / end  # 1 − q_start · q_end
    gap = x * q_end  # q_start − q_end
    if order == 1:
        return rest + _log1p_minus(0, x) + (0.5 * gap - SHIFT * x - first) / k
    if order == 2:
        return rest + (first + m * both - 0.5 * gap * (q_start + q_end)) / k**2
    cubic = m * (2 * both + q_start * q_end * (SHIFT / start + (SHIFT + m) / end))
    return rest + (gap * (q_start**2 + q_start * q_end + q_end**2) - cubic - 2 * first) / k**3


log_gamma = _with_derivatives(_log_gamma)  # log Γ(x)
log1p_minus = _with_derivatives(_log1p_minus)  # log(1 + x) − x, for x ≥ 0
# Of a count y and k: Σ log(1 + j/k) over j < y. That is log Γ(y + k) − log Γ(k) − y log k, which cancels at large k.
log_rising = _with_derivatives(_log_rising)
