"""Fisher information: what a way of observing can tell, before any data are gathered."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from epijax.ensemble.blocks import front_door
from epijax.ensemble.solve import failure
from epijax.errors import EpijaxError, unknown
from epijax.inference.information import Information, continuous, sampled
from epijax.inference.setting import Setting
from epijax.inference.space import estimated, thresholds
from epijax.kernels.flow import entries
from epijax.kernels.forward import by_forward_mode
from epijax.kernels.system import System
from epijax.model.model import Model, check_model

METHODS = ("complete", "continuous", "high_frequency", "contrast", "least_squares")


def fisher_information(
    model: Model,
    times: Any,
    estimate: str | Iterable[str],
    *,
    method: str = "complete",
    parameters: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """The whole population's information on these parameters, on their own scale.

    Its inverse is the covariance to expect of their estimates; see docs/fitting.md.

    Args:
        model: The model, whose initial state is taken as known.
        times: When the epidemic is observed. Watching begins at the model's start.
        estimate: The parameters, in the order of the matrix.
        method: `"complete"` for every event up to the last time; `"continuous"` (or
            `"high_frequency"`) for the path of the counts; `"contrast"` for the counts at `times`;
            `"least_squares"` for what that estimator gets from them.
        parameters: Changes to the model's.

    Examples:
        >>> import epijax as ej
        >>> matrix = ej.fisher_information(ej.load_model("sir"), [0, 60], ["beta", "gamma"])
        >>> matrix.values.round().tolist()
        [[3159.0, 0.0], [0.0, 12783.0]]
    """
    names = _checked(model, estimate, method)
    times = model.clock.outputs(times)
    with front_door():
        found = _information(_setting(model, parameters, times), times, names, method)
        matrix, status, reached = map(np.asarray, found)
    if status:
        raise EpijaxError(failure(model, status, reached, has_stiff=False))
    strata = model.structure.labels
    labels = [x for n in names for x in entries(n, np.shape(model.parameters[n]), strata)]
    coords = {"parameter": labels, "other": labels}
    return xr.DataArray(matrix, coords, tuple(coords), "information", {"method": method})


def fisher_function(
    model: Model, estimate: str | Iterable[str], *, method: str = "complete"
) -> Callable[[Mapping[str, Any] | None, Any], Array]:
    """`fisher_information` as a pure JAX function of a dict of changes and a vector of times.

    It can be differentiated in both, for choosing when to observe. It follows the caller's
    precision, and is NaN where the model fails or the times are out of order.

    Examples:
        >>> import epijax as ej
        >>> information = ej.fisher_function(ej.load_model("sir"), ["beta", "gamma"])
        >>> information({"beta": 0.6}, [0, 60]).shape
        (2, 2)
    """
    names = _checked(model, estimate, method)

    def information(parameters: Mapping[str, Any] | None, times: Any) -> Array:
        times = jnp.atleast_1d(jnp.asarray(times, float))
        found = _information(_setting(model, parameters, times), times, names, method)
        ordered = (jnp.diff(times, prepend=model.clock.start) >= 0).all()
        return jnp.where((found.status == 0) & ordered, found.matrix, jnp.nan)

    return information


def _checked(model: Model, estimate: Any, method: str) -> tuple[str, ...]:
    check_model(model)
    if not isinstance(method, str) or method not in METHODS:
        raise unknown("method", method, METHODS)
    names, structure = estimated(model, estimate), model.structure
    irregular = thresholds(structure, on_state=True)
    if method not in ("contrast", "least_squares"):
        irregular |= thresholds(structure, on_state=False)
    for name in (name for name in names if name in irregular):
        raise EpijaxError(
            f"{name!r} says where a rate jumps, so it has no Fisher information by method "
            f"{method!r}. For the time of an intervention use method='contrast'."
        )
    return names


def _setting(model: Model, parameters: Mapping[str, Any] | None, times: Any) -> Setting:
    return replace(Setting.of(model, times[-1]), system=System.of(model, parameters))


@partial(jax.jit, static_argnames=("names", "method"))
def _information(
    setting: Setting, times: Array, names: tuple[str, ...], method: str
) -> Information:
    def found(setting: Setting, times: Array) -> Information:
        if method in ("contrast", "least_squares"):
            return sampled(setting, names, times, squares=method == "least_squares")
        count = None if method == "complete" else (times > setting.start).sum()
        return continuous(setting, names, times[-1], count)

    return by_forward_mode(found)(setting, times)
