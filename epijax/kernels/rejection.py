"""Rejection sampling across lanes, where the unluckiest entry would otherwise set the pace.

An entry that awaits its r-th retry holds -r, so its draw never depends on its neighbours' luck.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from epijax.kernels import bits

# From two random words and the law's arguments to a draw, or to -1.
Attempt = Callable[..., Array]

_TRIES = 200  # no valid draw comes near this many; it ends the loop for a NaN
_MANY = 256  # entries, from which it pays to gather the rejected ones
_ROWS = 32  # entries of a column, whose rejections are the bits of one word


def reject(attempt: Attempt, arguments: Sequence[Array], wanted: Array, opening: Any) -> Array:
    """Each wanted entry's first success, and 0 for the others.

    `opening` holds the `packed` words of each entry's first attempt, and is the key of its retries.
    """

    def retry(draws: Array, opening: Any, *arguments: Array) -> Array:
        words = bits.splitmix(bits.unpacked(opening), bits.counter(-draws))
        found = attempt(*bits.unpacked(words), *arguments)
        return jnp.where(found >= 0, found, jnp.where(draws > -_TRIES, draws - 1, jnp.nan))

    def retry_all(draws: Array) -> Array:
        return jnp.where(draws < 0, retry(draws, opening, *arguments), draws)

    draws = jnp.where(wanted, attempt(*bits.unpacked(opening), *arguments), 0)
    if wanted.size < _MANY:
        return lax.while_loop(lambda draws: (draws < 0).any(), retry_all, draws)
    # The first retry is wanted so often that making it for all is cheaper than gathering.
    draws = jnp.where(draws < 0, retry(jnp.asarray(-1.0), opening, *arguments), draws)
    return _by_columns(retry, draws, (opening, *arguments))


def _by_columns(retry: Callable[..., Array], draws: Array, given: Any) -> Array:
    """Retries the first rejected entry of each column, until none is left.

    Finding them takes a few operations on a word, where a running count of them all would cost more
    than the attempts.
    """
    shape, size, columns = draws.shape, draws.size, -(-draws.size // _ROWS)
    given = jax.tree.map(lambda array: jnp.broadcast_to(array, shape).ravel(), given)

    def rejected(draws: Array) -> Array:
        flags = jnp.uint32(1) << jnp.arange(_ROWS, dtype=jnp.uint32)[:, None]
        return jnp.where(draws.reshape(_ROWS, -1) < 0, flags, 0).sum(0, dtype=jnp.uint32)

    def again(draws: Array) -> Array:
        left = rejected(draws)
        rows = lax.population_count(~left & (left - 1))  # of the lowest bit, or else _ROWS
        places = rows * columns + jnp.arange(columns, dtype=jnp.uint32)
        found = retry(*jax.tree.map(lambda x: x.at[places].get(mode="clip"), (draws, *given)))
        return draws.at[places].set(found, mode="drop")

    draws = jnp.pad(draws.ravel(), (0, _ROWS * columns - size))
    draws = lax.while_loop(lambda draws: rejected(draws).max() > 0, again, draws)
    return draws[:size].reshape(shape)
