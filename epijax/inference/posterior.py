"""Posteriors by Markov chains: NUTS on a differentiable likelihood, or particle MCMC."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from epijax.ensemble import blocks, results
from epijax.errors import EpijaxError, EpijaxWarning, positive_number, whole_number
from epijax.inference import particle, particle_mcmc, posterior_nuts
from epijax.inference import posterior_tree as trees
from epijax.inference.likelihood import checked_options
from epijax.inference.particle_passes import Filters
from epijax.inference.posterior_predictive import predictive_runs
from epijax.inference.priors import Priors, priors_of, with_priors
from epijax.inference.problem import pose
from epijax.inference.series import Series
from epijax.model.model import Model
from epijax.model.overrides import resolve


class _Sampler(NamedTuple):
    chain: Callable[..., dict[str, np.ndarray]]
    priors: Priors
    series: Series | None
    thin: int
    attrs: dict[str, Any]
    filters: Filters | None = None
    seen: np.ndarray | None = None  # the flat counts that the data give at the start, or NaN


def posterior(
    model: Model,
    data: Any,
    *,
    priors: Mapping[str, Any] | None = None,
    method: str | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    warmup: int = 500,
    thin: int | None = None,
    predictive: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> xr.DataTree:
    """Draw from the posterior of the parameters that have priors; see docs/bayesian.md.

    The result has ArviZ's groups, and `summary` with R-hat and effective sample sizes. Poor values
    of those, and divergences, are warned of.

    Args:
        model: The model.
        data: As in `fit`, but one data set.
        priors: Merged into the model's; one set to None is removed.
        method: A likelihood, as in `fit`. Particle MCMC samples `"particle"`, and NUTS the rest.
        draws: How many to keep from each chain.
        chains: How many; they run side by side.
        seed: By default a fresh one, which is kept in the result's attributes.
        warmup: Draws that tune each chain, and are dropped.
        thin: Steps for each draw: 1 for NUTS, and for particle MCMC 1 more than the parameters.
        predictive: Whether to add a `posterior_predictive` group: a run for each draw.
        threads, progress: As in `simulate`. They do not change the result.
        options: For NUTS, `target_acceptance` (0.8), and `until`, `rtol` and `max_steps` as in
            `fit`. For `"particle"`, `particles` (500), `dt` and `max_steps`.

    Examples:
        >>> import epijax as ej
        >>> counts = {"time": [1, 2, 3], "S": [985, 979, 972], "I": [12, 15, 18]}
        >>> sir, priors = ej.load_model("sir"), {"beta": "gamma(2, 4)"}
        >>> result = ej.posterior(sir, counts, priors=priors, method="euler", seed=1)
        >>> round(float(result["posterior"]["beta"].mean()), 1)
        0.5
    """
    model, seed = with_priors(model, priors), blocks.choose_seed(seed)
    draws, chains = whole_number(draws, "draws"), whole_number(chains, "chains", most=4096)
    warmup, by_particles = whole_number(warmup, "warmup", least=25), method == "particle"
    with blocks.front_door():
        sampler = (
            _particles(model, data, options)
            if by_particles
            else _nuts(model, data, method, options)
        )
        if predictive and sampler.series is None:
            raise EpijaxError(
                "a table of events has no times to predict at. Drop predictive=, and choose some "
                "in ej.posterior_predictive(model, result, times)."
            )
        thin = sampler.thin if thin is None else whole_number(thin, "thin")
        size = 24.0 * chains * (draws + warmup) * thin * (sampler.priors.size + 6)
        blocks.check_memory(size, "Ask for fewer draws.")

        def work(block: range) -> dict[str, np.ndarray]:
            random = np.random.default_rng([seed, 0, block.start])
            return sampler.chain(random, draws=draws, warmup=warmup, thin=thin)

        sharing: dict[str, Any] = {"threads": threads, "progress": progress}
        made = [
            c
            for _, c in blocks.map_blocks(
                work, blocks.split(chains, 1), chains, label="sampling", **sharing
            )
        ]
        statistics = {name: np.stack([chain[name] for chain in made]) for name in made[0]}
        points, attrs = statistics.pop("point"), sampler.attrs
        found = trees.labelled(model, trees.named(model, sampler.priors, points))
        cure = "Take more draws, or more warm-up; if that does not help, tighten the priors."
        if sampler.filters is not None:
            middle = np.median(points, axis=(0, 1))
            attrs["log_likelihood_sd"] = sd = particle_mcmc.noise(
                sampler.filters, sampler.priors, middle, seed
            )
            if sd > 1.5:
                cure = (
                    f"The log-likelihood's sd is {sd:.2g}: use enough particles to bring it near 1."
                )
    summary = trees.summary_of(found, chains=True)
    groups = {
        "posterior": found,
        "sample_stats": trees.labelled(None, statistics),
        "summary": summary,
    }
    divergences = int(statistics["diverging"].sum())
    if divergences:
        warnings.warn(
            f"{divergences:,} of {chains * draws:,} draws diverged, so part of the posterior may "
            "have been missed. Try target_acceptance=0.95, or tighter priors.",
            EpijaxWarning,
            stacklevel=2,
        )
    trees.warn_of_mixing(summary, cure, stuck=not np.ptp(points, axis=1).any(1).all())
    if (series := sampler.series) is not None:
        groups["observed_data"] = trees.observed_data(model, series)
        if predictive:
            engine = attrs.get("engine") or ("ode" if attrs["method"] == "ode" else None)
            groups["posterior_predictive"] = predictive_runs(
                _starting_from(model, sampler.seen),
                found,
                series,
                [*groups["observed_data"]],
                seed,
                method=engine,
                dt=attrs.get("dt"),
                **sharing,
            )
    settings = {"seed": seed, "warmup": warmup, "thin": thin, "divergences": divergences}
    return trees.tree_of(groups, results.describe(model, **attrs, **settings))


def _starting_from(model: Model, seen: np.ndarray | None) -> Model:
    """The model with the counts that its likelihood took from the data's row at the start."""
    if seen is None or np.isnan(seen).all():
        return model
    rows = seen.reshape(-1, *model.structure.shape)
    counts = zip(model.compartments, rows, resolve(model).initial, strict=True)
    initial = {
        name: np.rint(np.where(np.isnan(row), own[..., 0], row))
        for name, row, own in counts
        if not np.isnan(row).all()
    }
    return model.replace(initial=initial)


def _nuts(model: Model, data: Any, method: str | None, options: dict[str, Any]) -> _Sampler:
    acceptance = positive_number(options.pop("target_acceptance", 0.8), "target_acceptance")
    if acceptance >= 1:
        raise EpijaxError(
            f"target_acceptance must be below 1, such as 0.95, but got {acceptance:g}."
        )
    problem = pose(model, data, method, free=list(model.priors), **checked_options(options))
    trees.require_single(problem.runs)
    priors = priors_of(model, float(problem.setting.end))
    posterior_nuts.check_smooth(problem, priors)
    chain = partial(posterior_nuts.chain, problem, priors, acceptance=acceptance)
    attrs = {"method": problem.method, "sampler": "nuts"}
    return _Sampler(chain, priors, problem.series, 1, attrs, seen=problem.data.first[0])


def _particles(model: Model, data: Any, options: dict[str, Any]) -> _Sampler:
    particle.checked(options, "particles", "dt", "max_steps")
    filters = Filters(model, data, **{"particles": 500, "dt": None, "max_steps": None} | options)
    trees.require_single(filters.series.runs)
    priors = priors_of(model, filters.series.times[-1])
    attrs = {"method": "particle", "sampler": "particle_mcmc", **filters.attrs}
    chain = partial(particle_mcmc.chain, filters, priors)
    return _Sampler(chain, priors, filters.series, priors.size + 1, attrs, filters)
