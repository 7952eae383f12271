"""Approximate Bayesian computation."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from epijax.ensemble import blocks, results
from epijax.ensemble.simulator import Simulator
from epijax.errors import (
    EpijaxError,
    EpijaxWarning,
    about,
    brief,
    positive_number,
    unknown,
    whole_number,
)
from epijax.inference import posterior_tree as trees
from epijax.inference.abc_adjust import corrected, effective_size, kernel_weights, resampled
from epijax.inference.abc_smc import SELECTION, Generation, evolve
from epijax.inference.abc_summaries import Function, Summary
from epijax.inference.abc_trials import Batch, Harvest, Pool, Trials, joined
from epijax.inference.abc_validation import cross_validation
from epijax.inference.posterior_predictive import predictive_runs
from epijax.inference.priors import priors_of, with_priors
from epijax.inference.series import Series, prepare
from epijax.kernels.methods import METHODS
from epijax.kernels.status import explain
from epijax.model.model import Model
from epijax.model.overrides import resolve
from epijax.model.record import recorded

_PILOT = 2048  # runs from which the summaries' scales are found


def abc(
    model: Model,
    data: Any,
    *,
    priors: Mapping[str, Any] | None = None,
    simulations: int = 100_000,
    keep: int = 1000,
    method: str = "rejection",
    engine: str = "exact",
    summary: Function | None = None,
    adjust: str | None = "linear",
    seed: int | None = None,
    tolerance: float | None = None,
    record: str | Iterable[str] | None = None,
    predictive: bool = False,
    validate: int = 0,
    dt: float | None = None,
    max_steps: float | None = None,
    threads: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.DataTree:
    """Draw from an approximate posterior by simulation alone; see docs/abc.md.

    Args:
        model: The model. The parameters that have priors are estimated.
        data: A path, a DataFrame or a Dataset whose columns name observations or compartments.
        priors: Merged into the model's; one set to None is removed.
        simulations: The most runs to make, for any purpose.
        keep: How many of the nearest runs to keep, and how many draws to return.
        method: `"rejection"`, or `"smc"`, which lowers the tolerance over generations.
        engine: `"exact"`, `"tau_leap"` or `"diffusion"`; `dt` and `max_steps` go to it.
        summary: A JAX function from a dict of the data's columns, each `(time,)`, to a vector.
            By default, every observed value.
        adjust: `"linear"` for the regression correction, or None.
        seed: By default a fresh one, which is kept in the result's attributes.
        tolerance: The distance wanted of the kept runs. SMC stops there; missing it is warned of.
        record: Hidden quantities to return from the kept runs, in the group `kept_runs`.
        predictive: Whether to spend `keep` of the simulations on a `posterior_predictive` group.
        validate: How many simulated data sets to cross-validate on, for rejection.
        threads, client, progress: As in `simulate`. They do not change the result.

    Examples:
        >>> import epijax as ej
        >>> counts = {"time": [10, 20, 30], "I": [70, 160, 100]}
        >>> sir, priors = ej.load_model("sir"), {"beta": "uniform(0.2, 1)"}
        >>> result = ej.abc(sir, counts, priors=priors, simulations=5000, keep=200, seed=1)
        >>> round(float(result["posterior"]["beta"].mean()), 1)
        0.5
    """
    model, seed = with_priors(model, priors), blocks.choose_seed(seed)
    simulations, keep = (
        whole_number(simulations, "simulations"),
        whole_number(keep, "keep", least=2),
    )
    validate, budget = whole_number(validate, "validate", least=0), simulations - keep * predictive
    _check_choices(method, engine, adjust, validate, budget, keep)
    goal = 0.0 if tolerance in (None, 0) else positive_number(tolerance, "tolerance")
    sharing = {"threads": threads, "client": client, "progress": progress}
    workers, series = blocks.thread_count(threads, client), prepare(model, data)
    trees.require_single(series.runs)
    hidden = () if record is None else recorded(model.structure, record)
    options: dict[str, Any] = {"method": engine, "dt": dt, "max_steps": max_steps}

    with blocks.front_door():
        laws, statistic = (
            priors_of(model, series.times[-1]),
            Summary(series, model.structure.labels, summary),
        )
        simulator = Simulator(model, series.times, record=[*statistic.data, *hidden], **options)
        resolve(model, whole=simulator.engine.whole)
        blocks.check_memory(
            4.0 * (workers + 1) * (validate + 1) * keep * (8 * len(statistic.observed) + 64)
            + 4.0 * workers * keep * simulator.bytes_a_run * bool(hidden),
            "Keep fewer runs, or summarise them more briefly.",
        )
        size = budget if method == "rejection" else min(budget, max(_PILOT, (SELECTION + 1) * keep))
        trials = Trials(simulator, laws, statistic, laws, seed, keep, hidden)
        trials, cases, found, done = _pilot(
            trials, min(size, max(_PILOT, 2 * validate)), validate, sharing
        )
        found = trials.over(range(done, size), found, **sharing)
        pool, *others = (pieces[0] for pieces in found.pools)
        generations = [Generation(pool, kernel_weights(pool.distance), size)]
        later: list[Harvest] = []
        spent, interrupted = size, False
        if method == "smc":
            generations, later, spent, interrupted = evolve(
                trials, generations[0], budget, goal, sharing
            )
        if trouble := _losses(trials, [found, *later], spent):
            warnings.warn(f"{trouble} Those runs were rejected.", EpijaxWarning, stacklevel=2)
        reached = generations[-1].tolerance
        if tolerance is not None and reached > goal and not interrupted:
            warnings.warn(
                f"the tolerance {goal:.3g} was not reached within the budget of {simulations:,} "
                f"simulations; the result is at {reached:.3g}. Raise `simulations` or `tolerance`, "
                "lower `keep`, or use fewer summaries.",
                EpijaxWarning,
                stacklevel=2,
            )
        groups = _groups(trials, series, generations, adjust is not None)
        if validate:
            groups["cross_validation"] = cross_validation(trials, cases, others, adjust is not None)
    if predictive:
        groups["posterior_predictive"] = predictive_runs(
            model,
            groups["posterior"],
            series,
            [*statistic.data, *hidden],
            seed,
            **options,
            **sharing,
        )
    attrs = results.describe(
        model,
        method=f"abc_{method}",
        engine=engine,
        dt=dt,
        adjust=adjust or "none",
        seed=seed,
        simulations=spent + keep * predictive,
        tolerance=reached,
        effective_sample_size=effective_size(generations[-1].weights),
        interrupted=int(interrupted),
    )
    return trees.tree_of(groups, attrs)


def _check_choices(
    method: Any, engine: Any, adjust: Any, validate: int, budget: int, keep: int
) -> None:
    for kind, given, known in (
        ("method", method, ("rejection", "smc")),
        ("engine", engine, METHODS),
    ):
        if not isinstance(given, str) or given not in known:
            raise unknown(kind, given, known)
    if adjust not in ("linear", None):
        raise EpijaxError(f"adjust must be 'linear' or None, but got {brief(adjust)}.")
    if budget < max(keep, 2 * validate):
        what = f"keep {keep:,}" if budget < keep else f"validate on {validate:,}"
        raise EpijaxError(
            f"too few simulations to {what}: {max(budget, 0):,} are left for the search. Raise "
            "`simulations` to a hundred times that or so, or ask for fewer."
        )
    if validate and method == "smc":
        raise EpijaxError(
            "validate= reuses runs from the prior, and SMC's are aimed at one data set. Validate "
            "the summaries with method='rejection'."
        )


def _pilot(
    trials: Trials, count: int, validate: int, sharing: dict[str, Any]
) -> tuple[Trials, Pool, Harvest, int]:
    """The trials with their scale and targets, the cases to validate on, and the first harvest."""
    workers = blocks.thread_count(sharing["threads"], sharing["client"])
    parts = blocks.split(count, trials.simulator.capacity, workers, trials.simulator.lanes)
    made = blocks.map_blocks(trials.pilot, parts, count, label="pilot", **sharing)
    batches: list[Batch] = [batch for _, some in made for batch in some]
    runs = joined(
        Pool(np.array(b.runs), b.status, b.points, b.summaries[: len(b.runs)], {}) for b in batches
    )
    sound = runs.at((runs.distance == 0) & np.isfinite(runs.summaries).all(1))
    cases, observed = sound.at(slice(validate)), trials.summary.observed
    usable = len(sound.run) >= max(validate, 2) and (runs.distance == 0).mean() > 0.5
    scale = trials.summary.scale(sound.summaries) if usable else np.ones(len(observed))
    trials = replace(trials, targets=np.vstack([observed, cases.summaries]), scale=scale)
    found = trials.harvest(batches)
    if not usable:
        with about("ABC cannot go on"):
            raise EpijaxError(_losses(trials, [found], count))
    return trials, cases, found, count


def _losses(trials: Trials, harvests: list[Harvest], spent: int) -> str:
    """What went wrong in runs, if anything did."""
    notes = []
    if failed := sum(found.failed for found in harvests):
        status, point = next(found.example for found in harvests if found.example)
        values = trials.priors.values(np, point).items()
        at = ", ".join(f"{name} = {np.array2string(value, precision=4)}" for name, value in values)
        notes.append(
            f"{failed:,} of {spent:,} simulations failed. At {at}, "
            f"{explain(trials.simulator.model, status)} Narrower priors would avoid such values."
        )
    if undefined := sum(found.undefined for found in harvests):
        notes.append(
            f"the summary is NaN or infinite in {undefined:,} of {spent:,} simulations. Change "
            "`summary` to cope with every run, even one without cases: log1p(x) for log(x), and "
            "x / (1 + y) for x / y."
        )
    return " Also, ".join(notes)


def _groups(
    trials: Trials, series: Series, generations: list[Generation], adjust: bool
) -> dict[str, xr.Dataset]:
    """The groups of the result, from the last generation."""
    model, (pool, weights, _) = trials.simulator.model, generations[-1]
    points, far = pool.points, False
    if adjust:
        points, far = corrected(pool, weights, trials.summary.observed, trials.scale)
    if far:
        warnings.warn(
            "the data's summary lies well outside those of the kept runs, so the regression "
            "correction extrapolates. The model or the priors may not fit the data. Compare "
            "adjust=None, and try more simulations, method='smc' or fewer summaries.",
            EpijaxWarning,
            stacklevel=3,
        )
    rows = resampled(weights, trials.keep, np.random.default_rng([trials.seed, 3]))[None]

    def draws(points: np.ndarray, leading: tuple[str, ...] = trees.DRAWS) -> xr.Dataset:
        return trees.labelled(model, trees.named(model, trials.priors, points), leading)

    by_run = {"weight": weights, "distance": pool.distance, "run": pool.run}
    columns = {
        "tolerance": [one.tolerance for one in generations],
        "simulations": [one.simulations for one in generations],
        "effective_sample_size": [effective_size(one.weights) for one in generations],
    }
    groups = {
        "posterior": draws(points[rows]),
        "unadjusted": draws(pool.points[rows]),
        "weighted": draws(points, ("kept",)).assign({n: ("kept", v) for n, v in by_run.items()}),
        "observed_data": trees.observed_data(model, series),
        "generations": xr.Dataset(
            {name: ("generation", values) for name, values in columns.items()},
            {"generation": 1 + np.arange(len(generations))},
        ),
    }
    if trials.record:
        paths = {name: path[rows] for name, path in pool.paths.items()}
        groups["kept_runs"] = trees.over_time(model, series, paths, (*trees.DRAWS, "time"))
    return groups | {"summary": trees.summary_of(groups["posterior"], chains=False)}
