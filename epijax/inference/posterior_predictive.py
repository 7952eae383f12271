"""Fresh runs of a model, one for each draw of a posterior."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from epijax.ensemble.blocks import choose_seed, front_door
from epijax.ensemble.compiling import compiled
from epijax.ensemble.simulate import simulate
from epijax.ensemble.solve import solve
from epijax.errors import EpijaxError, listing
from epijax.inference import posterior_tree as trees
from epijax.inference.forecast import EXACT_UP_TO
from epijax.inference.series import Series
from epijax.kernels import bits, observe
from epijax.model import record as records
from epijax.model.evaluate import Scope
from epijax.model.model import Model, check_model
from epijax.model.overrides import changes, per_run, resolve

_NOISE = 49  # the stream of random bits for observations around the ODE

_draw = compiled(observe.draw, static=["name"])


def posterior_predictive(
    model: Model,
    result: xr.DataTree,
    times: Any,
    *,
    record: str | Iterable[str] | None = None,
    method: str | None = None,
    seed: int | None = None,
    parameters: Any = None,
    **options: Any,
) -> xr.Dataset:
    """A run from the model's start for each draw of `posterior` or `abc`, by `(chain, draw, time)`.

    Args:
        model: The model that the posterior is for.
        result: The sampler's result.
        times: As in `simulate`.
        record: As in `simulate`. By default the observations, or without any the compartments.
        method: An engine of `simulate`, or `"ode"` for the observations' noise around the ODE. By
            default `"exact"` for up to 20,000 people, and otherwise `"tau_leap"`.
        seed: By default a fresh one.
        parameters: Values to use in place of the model's or the draws', for a scenario.
        options: For `simulate`, such as `dt`.

    Examples:
        >>> import epijax as ej
        >>> sir, counts = ej.load_model("sir"), {"time": [10, 20, 30], "I": [70, 160, 100]}
        >>> priors = {"beta": "uniform(0.2, 1)"}
        >>> result = ej.abc(sir, counts, priors=priors, simulations=5000, keep=200, seed=1)
        >>> posterior_predictive(sir, result, [10, 20, 30], record="I")["I"].shape
        (1, 200, 3)
    """
    draws, seed = trees.group_of(result, "posterior"), choose_seed(seed)
    names = [str(name) for name in draws if name not in check_model(model).definitions]
    if strange := [name for name in names if name not in model.parameters]:
        raise EpijaxError(
            f"the posterior is of {listing(strange)}, which the model does not have. Give the "
            "model that it was drawn for."
        )
    wanted = records.recorded(model.structure, record or list(model.observations) or None)
    sizes = draws.sizes["chain"], draws.sizes["draw"]
    drawn = {name: draws[name].transpose(*trees.DRAWS, ...).values for name in names}
    given = {name: per_run(x.reshape(-1, *x.shape[2:])) for name, x in drawn.items()}
    for name, value in changes(parameters, "parameter", model.parameters).items():
        given[name] = (
            per_run(np.broadcast_to(value, (sizes[0] * sizes[1], *np.shape(value))))
            if name in given
            else value
        )
    options = {name: value for name, value in options.items() if value is not None}
    if method == "ode":
        runs = _around_ode(model, times, given, wanted, seed, options)
    else:
        small = sum(count.max(-1).sum() for count in resolve(model, given).initial) <= EXACT_UP_TO
        method = method or ("exact" if small and "dt" not in options else "tau_leap")
        runs = simulate(
            model, times, parameters=given, record=wanted, method=method, seed=seed, **options
        )
    arrays = {name: runs[name].values.reshape(*sizes, *runs[name].shape[1:]) for name in wanted}
    coords = {name: runs[name] for name in ("time", "date") if name in runs.coords}
    labelled = trees.labelled(model, arrays, (*trees.DRAWS, "time")).assign_coords(coords)
    return labelled.assign_attrs(method=method, seed=seed)


def _around_ode(
    model: Model,
    times: Any,
    given: dict[str, Any],
    wanted: tuple[str, ...],
    seed: int,
    options: Any,
) -> xr.Dataset:
    """The ODE for each draw, with the observations drawn from their laws around it."""
    structure = model.structure
    laws = {name: law for name, law in structure.observations if name in wanted}
    used = structure.uses(*(tree for law in laws.values() for tree in law.arguments))
    needed = [*wanted, *sorted(used - {"t", *model.parameters})]
    times = model.clock.outputs(times)
    opening = float(records.opening(np, model.clock.start, times))
    paths = solve(model, times, parameters=given, record=needed, **options)
    count, known = paths.sizes["run"], {"t": np.tile(times, paths.sizes["run"])}
    for name in set(needed) - laws.keys():
        values = paths[name].values
        if name in structure.transitions and model.clock.start < opening:
            before = solve(model, [opening], parameters=given, record=name, **options)[name].values
            values = np.concatenate([values[:, :1] - before, values[:, 1:]], 1)
        if name in (*structure.compartments, *structure.transitions):
            values = values.clip(0)  # the solver's error may leave a count just below
        known[name] = np.moveaxis(values.reshape(-1, *values.shape[2:]), 0, -1)
    for name, value in resolve(model, given).parameters.items():
        known[name] = np.repeat(value, len(times), -1) if value.shape[-1] > 1 else value
    scope, lanes = Scope(np, known, structure.trees, batched=True), count * len(times)
    with front_door():
        for k, (name, law) in enumerate(laws.items()):
            arguments = np.broadcast_arrays(
                *(scope(tree) for tree in law.arguments), np.ones(lanes)
            )
            key = bits.run_keys(
                bits.seed_key(seed), bits.split_words(k * lanes), jnp.arange(lanes), _NOISE
            )
            values = np.moveaxis(_draw(name=law.name, given=arguments[:-1], key=key), -1, 0)
            values = values.reshape(paths[name].shape)
            paths[name] = paths[name].copy(
                data=values if law.name == "normal" else values.astype(int)
            )
    return paths


def predictive_runs(
    model: Model, draws: xr.Dataset, series: Series, record: list[Any], seed: int, **options: Any
) -> xr.Dataset:
    """`posterior_predictive` at the data's times, on other random numbers than the sampler's."""
    other = int(np.random.default_rng([seed, 4]).integers(2**62))
    result = xr.DataTree.from_dict({"posterior": draws})
    runs = posterior_predictive(model, result, series.times, record=record, seed=other, **options)
    dates = series.clock.dates(series.times)
    return runs if dates is None else runs.assign_coords(date=("time", dates))
