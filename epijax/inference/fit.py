"""Fits a model to data, or to many data sets at once."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from epijax.ensemble import blocks
from epijax.ensemble.compiling import compiled
from epijax.errors import EpijaxError, listing, whole_number
from epijax.inference import information
from epijax.inference.contrasts import Panel
from epijax.inference.lbfgs import GROUP
from epijax.inference.likelihood import checked_options
from epijax.inference.optimum import Optimum, inverse, minimise
from epijax.inference.problem import Problem, pose
from epijax.inference.result import Fit, warn_of_doubts
from epijax.inference.setting import Setting
from epijax.inference.space import Space, estimated, space_of, thresholds
from epijax.inference.surface import Surface, in_blocks, scores_at, width_of
from epijax.model.model import Model, check_model

_FROM_RATES = ("complete", "high_frequency", "euler", "continuous")  # read at the data's times
_BY_FORMULA = ("contrast", "least_squares", "high_frequency", "euler", "continuous")


def fit(
    model: Model,
    data: Any,
    *,
    estimate: str | Iterable[str] | None = None,
    method: str | None = None,
    bounds: Mapping[str, Any] | None = None,
    **options: Any,
) -> Fit:
    """Estimate parameters, starting from the model's values; see docs/fitting.md.

    Args:
        model: The model.
        data: A path, a DataFrame or a Dataset whose columns name observations or compartments,
            or a table of events. With several runs it is a batch, and each has its own fit.
        estimate: The parameters to estimate.
        method: By default `"complete"` for events, `"gaussian"` for all compartments, and
            otherwise `"kalman"`. The others are `"contrast"`, `"least_squares"`,
            `"high_frequency"`, `"euler"`, `"continuous"`, `"ode"` and `"particle"`.
        bounds: Name to `(low, high)`, with None for no bound. By default a parameter is positive,
            a binomial's probability is below 1 too, and a time is unbounded.
        options: `until`, the end of watching for events; `restarts`, the further starting points
            to try (3); `max_evaluations` in a search (300); the solver's `rtol` (1e-8) and
            `max_steps` between rows (10,000); `threads` and `progress` as in `simulate`.
            Method `"particle"` takes its own, such as `particles`, `dt` and `seed`.

    A fit that does not converge, or cannot determine a parameter, is flagged and warned of.

    Examples:
        >>> import epijax as ej
        >>> counts = {"time": [5, 10, 15], "S": [940, 810, 600], "I": [33, 85, 150]}
        >>> sir = ej.load_model("sir")
        >>> fit = ej.fit(sir, counts, estimate=["beta", "gamma"], method="gaussian")
        >>> [round(end, 1) for end in fit.interval(0.95)["R0"]]
        [1.7, 2.3]
    """
    if isinstance(method, str) and method == "particle":
        from epijax.inference.iterated_filtering import fit_by_filtering

        return fit_by_filtering(model, data, estimate=estimate, bounds=bounds, **options)
    check_model(model)
    restarts = whole_number(options.pop("restarts", 3), "restarts", least=0)
    budget = whole_number(options.pop("max_evaluations", 300), "max_evaluations")
    sharing = {name: options.pop(name, None) for name in ("threads", "progress")}
    names = estimated(model, estimate)
    problem = pose(model, data, method, free=names, **checked_options(options))
    space = space_of(model, names, bounds, problem.setting.end - model.clock.start)
    _check_smooth(problem, names)
    start = space.point(space.join(model.parameters))

    def search(problem: Problem, runs: np.ndarray, starts: np.ndarray) -> Optimum:
        surface, alone = Surface(problem, space), problem.runs is None
        # For one short series, trying other starts costs little beside compiling.
        always = alone and problem.data.times.size <= 1000
        return minimise(
            surface,
            starts,
            runs,
            rough=surface.rough,
            restarts=restarts,
            always=always,
            budget=budget,
        )

    def work(block: range) -> tuple[Optimum, np.ndarray]:
        runs = np.array(block)
        best = search(problem, runs, np.tile(start, (len(runs), 1)))
        if problem.method == "continuous":  # Σ is now held at that first estimate
            for name, values in space.split(space.values(best.point)).items():
                problem.data.held[name][runs] = values
            best = search(problem, runs, best.point)
        curvature = best.curvature
        if problem.method in _BY_FORMULA:
            curvature = _expected_curvature(problem, space, best.point, runs)
        return best, inverse(curvature, best.blind)

    pieces = blocks.split(problem.count, GROUP, blocks.thread_count(sharing["threads"]), 16)
    parts = blocks.map_blocks(work, pieces, problem.count, label="fitting", **sharing)
    best, spread = jax.tree.map(lambda *arrays: np.concatenate(arrays), *(p for _, p in parts))
    with blocks.front_door():
        return _judged(problem, space, start, best, spread)


def _check_smooth(problem: Problem, names: tuple[str, ...]) -> None:
    structure = problem.model.structure
    jumps = thresholds(structure, on_state=False) | thresholds(structure, on_state=True)
    if problem.method in _FROM_RATES and (rough := [name for name in names if name in jumps]):
        raise EpijaxError(
            f"{rough[0]!r} says where a rate jumps, and the likelihood of method "
            f"{problem.method!r} moves with it in steps, so has no useful gradient. Use "
            "method='gaussian' or 'kalman' on counts, or compare ej.log_likelihood over its values."
        )


def _expected_curvature(
    problem: Problem, space: Space, points: np.ndarray, runs: np.ndarray
) -> np.ndarray:
    """The inverse of a contrast's asymptotic covariance, on the transformed scale."""

    def block(vectors: np.ndarray, runs: np.ndarray) -> Array:
        panel = jax.tree.map(lambda array: array[runs], problem.data)
        return _informations(
            problem.setting, vectors, panel, names=space.names, score=problem.score
        )

    slopes = space.slopes(points)
    matrices = in_blocks(block, width_of(problem), space.values(points), runs)
    return matrices * slopes[:, None] * slopes[..., None]


@partial(compiled, static=("names", "score"))
def _informations(
    setting: Setting, vectors: Array, panel: Panel, *, names: Any, score: Any
) -> Array:
    def one(vector: Array, panel: Panel) -> Array:
        own, times = setting.at(names, vector), panel.times
        if score.method in ("contrast", "least_squares"):
            squares = score.method == "least_squares"
            found = information.sampled(own, names, times, panel.first, score.order, squares)
        else:
            count = (times[1:] > times[:-1]).sum() + 1
            found = information.continuous(own, names, times[-1], count, panel.first)
            first = information.of_first_count(own, names, panel.first, times[0])
            found = found._replace(matrix=found.matrix + first)
        return jax.numpy.where(found.status == 0, found.matrix, np.nan)

    return jax.vmap(one)(vectors, panel)


def _judged(
    problem: Problem, space: Space, start: np.ndarray, best: Optimum, spread: np.ndarray
) -> Fit:
    """The result, with a message for each data set whose fit is in any doubt."""
    runs, lost = np.arange(problem.count), ~np.isfinite(best.value)
    bounded = np.isfinite(space.low) | np.isfinite(space.high)
    # Towards a bound the objective flattens as exp(-|u|), so its slope equals its curvature.
    fading = abs(best.gradient) > 0.3 * abs(np.einsum("rii->ri", best.curvature)) + 1e-9
    at_edge = best.flat & bounded & (fading | (abs(best.point - start) > 3))
    tangled = (np.einsum("rii->ri", best.blind) > 1e-4) & ~best.flat
    idle, no_spread = best.flat & ~at_edge, np.isnan(spread).any((1, 2))
    converged = best.settled & ~(tangled | idle).any(1) & ~no_spread

    def named(marks: np.ndarray) -> str:
        return listing(repr(space.labels[k]) for k in np.flatnonzero(marks))

    messages = [""] * problem.count
    for run in np.flatnonzero(~converged | at_edge.any(1)).tolist():
        notes = []
        if lost[run]:
            scores = jax.tree.map(lambda array: array[0], scores_at(problem, {}, runs[run, None]))
            why = problem.trouble(scores, run) or "its gradient is not finite. Start elsewhere."
            notes.append(why if run in problem.faults else f"at the starting values, {why}")
        elif not best.settled[run]:
            scale = np.sqrt(abs(np.nan_to_num(np.diag(best.curvature[run]), nan=1))).clip(1e-3)
            k = (abs(best.gradient[run]) / scale).argmax()
            notes.append(
                f"the search did not converge: {space.labels[k]!r} had not come to rest at "
                f"{space.values(best.point[run])[k]:.4g}. Start nearer, give bounds, estimate "
                "fewer parameters, or raise restarts or max_evaluations."
            )
        else:
            if tangled[run].any():
                notes.append(
                    f"{named(tangled[run])} cannot be told apart: the data identify only a "
                    "combination of them. Fix one, or observe something more."
                )
            if idle[run].any():
                notes.append(
                    f"{named(idle[run])} cannot be identified: the likelihood of method "
                    f"{problem.method!r} does not change with it. Fix it, or observe more."
                )
            if at_edge[run].any():
                notes.append(
                    f"{named(at_edge[run])} went to the edge of its range, where a standard error "
                    "means nothing. See fit.profile for its interval."
                )
            if no_spread[run]:
                notes.append(
                    f"the information on {listing(space.labels)} is singular along the ODE, so "
                    "there are no standard errors. Try method='gaussian'."
                )
        messages[run] = " Also, ".join(notes)

    if problem.runs is None and lost[0]:
        raise EpijaxError(f"the model cannot be fitted: {messages[0]}")
    warn_of_doubts(messages, problem.runs)
    return Fit(
        method=problem.method,
        space=space,
        points=np.where(lost[:, None], np.nan, best.point),
        spreads=np.where(best.settled[:, None, None], spread, np.nan),
        blind=best.blind,
        maxima=-best.value / Surface(problem, space).weight(runs),
        successes=converged,
        messages=tuple(messages),
        runs=problem.runs,
        given=problem.model,
        problem=problem,
    )
