"""A time, a channel and some small counts, held in one complex number.

An operation that XLA fuses on a CPU has one output, and a complex number is the widest there is.
The imaginary part only carries bits. No arithmetic touches it, and its top bits keep it an ordinary
float, which no hardware would alter in passing.
"""

import operator
from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from epijax.kernels.numerics import precision

_BITS = 5  # for each count


def fit(channels: int) -> bool:
    """Whether there is room for the channel, the steps taken and each channel's firings."""
    return _BITS * (channels + 2) <= precision().bits - 2


def write(t: Array, channel: Array, *counts: Array) -> Array:
    """The channel may be -1. Counts are at most 16, and 0 where they are left out."""
    fields = (x.astype(_word()) << _BITS * k for k, x in enumerate([channel + 1, *counts]))
    word = reduce(operator.or_, fields) | 1 << precision().bits - 2
    return lax.complex(t, lax.bitcast_convert_type(word, t.dtype))


def read(held: Array, channels: int) -> list[Array]:
    """The time, the channel, the steps taken, and the firings of so many channels."""
    word = lax.bitcast_convert_type(held.imag, _word())
    fields = [(word >> _BITS * k).astype(jnp.int32) & 2**_BITS - 1 for k in range(channels + 2)]
    return [held.real, fields[0] - 1, *fields[1:]]


def _word() -> str:
    return f"uint{precision().bits}"
