"""Forecasts that carry the doubt about the parameters, about the last state, and of chance."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from epijax.ensemble.blocks import check_memory, choose_seed, front_door
from epijax.errors import EpijaxError, whole_number
from epijax.inference.intervals import root
from epijax.inference.problem import Problem
from epijax.inference.result import Fit
from epijax.inference.surface import scores_at
from epijax.kernels.linear_noise import independent
from epijax.kernels.system import jump_matrix, unflatten
from epijax.model.clock import Clock
from epijax.model.overrides import per_run

EXACT_UP_TO = 20_000  # people; beyond, the adaptive leap is as good and far quicker


def forecast(
    fit: Fit, times: Any, runs: int, seed: int | None, options: dict[str, Any]
) -> xr.Dataset:
    """`Fit.forecast`."""
    from epijax.ensemble.simulate import simulate

    model, runs, seed = fit.model, whole_number(runs, "runs"), choose_seed(seed)
    if not fit.converged or not np.isfinite(fit.spreads).all():
        raise EpijaxError(
            f"a forecast needs a fit that converged, with a covariance. {fit.message}"
        )
    for name in options.keys() & {"parameters", "initial"}:
        raise EpijaxError(f"a forecast draws its own {name}. To choose them, simulate fit.model.")
    check_memory(8.0 * runs * np.size(times) * len(model.compartments), "Ask for fewer runs.")
    random = np.random.default_rng(seed)
    points = fit.points + random.standard_normal((runs, len(fit.labels))) @ root(fit.spreads[0]).T
    draws = fit.space.split(fit.space.values(points))
    clock, last, states = fit.last_states(draws, random)
    times = clock.increasing(times)
    if times[0] < last:
        raise EpijaxError(
            f"a forecast begins where the data end, at time {last:g}, but the first time asked "
            f"for is {times[0]:g}. Times count from the model's start."
        )
    counts = unflatten(states.T, [model.structure.shape] * len(model.compartments))
    options = {"method": "exact" if states.sum(1).max() <= EXACT_UP_TO else "tau_leap"} | options
    # The new start is a number, not a date, so that `t` in the rates keeps its meaning.
    futures = simulate(
        model.replace(start=last, initial=dict.fromkeys(model.compartments)),
        times,
        seed=seed,
        parameters={name: per_run(values) for name, values in draws.items()},
        initial={name: per_run(c.T) for name, c in zip(model.compartments, counts, strict=True)},
        **options,
    )
    dates = clock.dates(times)
    return futures if dates is None else futures.assign_coords(date=("time", dates))


def filtered_states(
    problem: Problem, run: int, draws: Mapping[str, np.ndarray], random: np.random.Generator
) -> tuple[Clock, float, np.ndarray]:
    """For each draw of the parameters, a draw of the last counts given the data."""
    count = len(next(iter(draws.values())))
    filtered = problem.in_turn
    chosen = draws if filtered else {name: values[:1] for name, values in draws.items()}
    wide = replace(problem, runs=np.arange(count)) if filtered else problem
    with front_door():
        scores = scores_at(wide, chosen, np.full(count if filtered else 1, run))
    if (failed := np.flatnonzero(~np.isfinite(scores.last).all(1) | scores.status.any(1))).size:
        raise EpijaxError(
            f"the model fails at {len(failed):,} of the {count:,} draws of its parameters, whose "
            "intervals reach values that it does not allow. Give bounds when fitting."
        )
    jumps = jump_matrix(problem.model.structure)
    noise = (root(scores.doubt) @ random.standard_normal((count, len(jumps), 1)))[..., 0]
    states = _whole(np.broadcast_to(scores.last, noise.shape), noise, jumps, random)
    return problem.clock, float(problem.data.times[run, -1]), states


def _whole(
    mean: np.ndarray, noise: np.ndarray, jumps: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """`mean + noise` (run, compartment) as counts, with the totals that the transitions conserve.

    Small compartments are rounded at random, which keeps their means, and the largest take up
    the difference.
    """
    basis = independent(jumps, len(jumps), np.argsort(mean.mean(0)).tolist())
    kept = np.floor(
        (mean + noise)[:, basis.keep].clip(0).round(6) + random.random((len(mean), len(basis.keep)))
    )
    return np.rint(mean + (kept - mean[:, basis.keep]) @ basis.lift.T).clip(0)
