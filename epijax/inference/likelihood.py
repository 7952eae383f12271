"""A model's likelihood, as a number and as a JAX function."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from epijax.ensemble.blocks import front_door
from epijax.errors import EpijaxError, EpijaxWarning, listing
from epijax.inference.problem import pose
from epijax.inference.setting import MAX_STEPS, Setting
from epijax.inference.space import thresholds
from epijax.inference.surface import Score, scores_at, total
from epijax.kernels.forward import by_forward_mode
from epijax.kernels.system import System
from epijax.model.model import Model, check_model
from epijax.model.overrides import resolve


def log_likelihood(
    model: Model,
    data: Any,
    *,
    method: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """The log-likelihood of the data: a float, or an array for a batch or for values by run.

    For a contrast it is minus the contrast. Data that are impossible at these parameters give
    minus infinity, with a warning that names the row. `options` are `until`, `rtol` and
    `max_steps` as in `fit`; for `method="particle"`, `particles`, `dt` and `seed`.

    Examples:
        >>> import epijax as ej
        >>> counts = {"time": [1, 2], "S": [985, 979], "I": [12, 15], "R": [3, 6]}
        >>> round(ej.log_likelihood(ej.load_model("sir"), counts), 2)
        -6.96
    """
    if isinstance(method, str) and method == "particle":
        from epijax.inference.particle import particle_log_likelihood

        return particle_log_likelihood(model, data, parameters=parameters, **options)
    check_model(model)
    numbers = resolve(model, parameters)
    given = {name: np.moveaxis(value, -1, 0) for name, value in numbers.parameters.items()}
    if parameters:
        model = model.replace(parameters={name: value[0] for name, value in given.items()})
    problem = pose(model, data, method, free=numbers.varying, **checked_options(options))
    if numbers.varying and problem.runs is not None and numbers.runs != problem.count:
        raise EpijaxError(
            f"the data have {problem.count:,} runs, but the parameters {numbers.runs:,}. "
            "Make them agree."
        )
    runs = np.arange(max(numbers.runs, problem.count)) % problem.count
    with front_door():
        scores = scores_at(problem, {name: given[name] for name in numbers.varying}, runs)
    values = -scores.terms.sum(1)
    bad = ~np.isfinite(values) | scores.status.any(1) | np.isin(runs, [*problem.faults])
    single = problem.runs is None and not numbers.varying
    for k in np.flatnonzero(bad)[:1]:
        why = problem.trouble(jax.tree.map(lambda array, k=k: array[k], scores), runs[k])
        if single and scores.status.any():
            raise EpijaxError(why)
        where = "" if single else f" in {bad.sum():,} of {len(bad):,} runs, first in run {k}"
        message = f"the log-likelihood is minus infinity{where}: {why}"
        warnings.warn(message, EpijaxWarning, stacklevel=2)
    values[bad] = -np.inf
    return float(values[0]) if single else values


def checked_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options of a method other than the particle filter."""
    if extra := [name for name in options if name not in ("until", "rtol", "max_steps")]:
        raise EpijaxError(
            f"this method does not take {listing(extra)}. `particles`, `dt` and `seed` are for "
            "method='particle'; the others take `until`, `rtol` and `max_steps`."
        )
    return options


def objective(
    model: Model,
    data: Any,
    *,
    method: str | None = None,
    until: Any = None,
    rtol: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Callable[[Mapping[str, Any]], Array]:
    """Minus the log-likelihood, as a pure JAX function of a dict of changes to the parameters.

    It works under `jit`, `vmap`, `grad` and `hessian`, at the caller's precision. It is infinite
    where the data are impossible or the model fails, and gives one value a run for a batch.

    Examples:
        >>> import epijax as ej
        >>> counts = {"time": [1, 2], "S": [985, 979], "I": [12, 15], "R": [3, 6]}
        >>> loss = ej.objective(ej.load_model("sir"), counts, method="euler")
        >>> bool(loss({"beta": 0.5}) < loss({"beta": 1.0}))
        True
    """
    check_model(model)
    options = {"until": until, "rtol": rtol, "max_steps": max_steps}
    problem = pose(model, data, method, free=model.parameters, **options)
    for run, why in problem.faults.items():
        raise EpijaxError(f"in run {run}, {why}")
    if thresholds(model.structure, on_state=True) and problem.method != "complete":
        warnings.warn(
            "a rate jumps when the state crosses a threshold. The objective's values are right, "
            "but its gradient does not see the crossing move. A smooth curve would mend that.",
            EpijaxWarning,
            stacklevel=2,
        )

    def minus_log_likelihood(parameters: Mapping[str, Any]) -> Array:
        setting = problem.setting.given(System.of(model, parameters).parameters)
        values = _totals(setting, problem.data, problem.score)
        return values[0] if problem.runs is None else values

    return minus_log_likelihood


@partial(jax.jit, static_argnames="score")
def _totals(setting: Setting, data: Any, score: Score) -> Array:
    one = by_forward_mode(lambda setting, data: total(score(setting, data)))
    return jax.vmap(one, (None, 0))(setting, data)
