"""Users' numbers: checked on the way in, and plain on the way out, unless JAX is tracing them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax.ensemble.blocks import front_door
from epijax.errors import EpijaxError, brief

SLACK = 1e-8  # how far a sum may miss its due, relative to its terms


def traced(*values: Any) -> bool:
    """Whether any of the values belongs to a `jit`, `grad` or `vmap` in progress."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def library(*values: Any) -> Any:
    """`jax.numpy` for traced values, and otherwise NumPy, which is always in double precision."""
    return jnp if traced(*values) else np


def real(name: str, value: Any, low: float = 0.0, high: float = np.inf) -> Any:
    """The value as an array of finite numbers from `low` to `high`; if traced, unchecked."""
    if traced(value):
        return jnp.asarray(value, float)
    try:
        if np.asarray(value).dtype.kind not in "iufO":
            raise TypeError
        array = np.array(value, float)
    except (TypeError, ValueError, OverflowError):
        raise EpijaxError(
            f"{name} must be numbers, in rows of equal length; got {brief(value)}."
        ) from None
    if not np.all(np.isfinite(array) & (array >= low) & (array <= high)):
        span = f" and from {low:g} to {high:g}" if high < np.inf else f" and at least {low:g}"
        raise EpijaxError(
            f"{name} must be finite{span if low > -np.inf else ''}; got {brief(value)}."
        )
    return array


def positive(name: str, value: Any) -> Any:
    """The value as an array of numbers above 0."""
    array = real(name, value, -np.inf)
    if not traced(array) and np.any(array <= 0):
        raise EpijaxError(f"{name} must be above 0; got {brief(value)}.")
    return array


def whole(name: str, value: Any, low: int = 0) -> np.ndarray:
    """The value as an array of whole numbers, none below `low`."""
    if traced(value):
        raise EpijaxError(f"{name} sets the size of the result, so JAX cannot trace it.")
    array = real(name, value, low)
    if np.any(array % 1) or np.any(array > 2**53):
        raise EpijaxError(f"{name} must be a whole number below 2^53; got {brief(value)}.")
    return array.astype(np.int64)


def single(name: str, array: Any) -> Any:
    """The array, which must be one number."""
    if array.ndim:
        raise EpijaxError(f"{name} must be one number; got an array of shape {array.shape}.")
    return array


def each(name: str, array: Any, count: int, what: str) -> Any:
    """One entry for each of `count` things; a lone number stands for them all."""
    if array.shape not in ((), (count,)):
        raise EpijaxError(
            f"{name} must be one number, or one for each of the {count} {what}; "
            f"got shape {array.shape}."
        )
    return library(array).broadcast_to(array, (count,))


def sums_to_one(name: str, total: Any) -> None:
    """Refuse probabilities whose total is not 1."""
    if not traced(total) and abs(total - 1) > SLACK:
        raise EpijaxError(
            f"{name} must sum to 1, but the sum is {total:.10g}. Divide them by their sum."
        )


def plain(array: Any) -> Any:
    """A float or a NumPy array; a traced value stays as it is."""
    if traced(array):
        return array
    return np.array(array) if np.ndim(array) else float(array)


def precisely(kernel: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a kernel in double precision, or in the caller's if the arguments are traced."""
    if traced(arguments, options):
        return kernel(*arguments, **options)
    callers = jnp.result_type(float)
    with front_door():
        result = kernel(*arguments, **options)
        return result.astype(callers) if traced(result) else plain(result)  # inside a user's jit
