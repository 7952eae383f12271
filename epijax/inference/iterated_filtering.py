"""Maximum likelihood by iterated filtering: IF2 (Ionides and others, 2015), from several starts."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import spatial
from scipy.special import logsumexp

from epijax.ensemble import blocks
from epijax.errors import (
    EpijaxError,
    about,
    brief,
    listing,
    positive_number,
    whole_number,
)
from epijax.inference import particle
from epijax.inference.intervals import root
from epijax.inference.particle_kernel import Rows, Walk
from epijax.inference.particle_passes import Filters
from epijax.inference.particle_peak import Peak, survey
from epijax.inference.result import Fit, warn_of_doubts
from epijax.inference.space import Space, space_of
from epijax.model.clock import Clock
from epijax.model.expression import Node
from epijax.model.model import Model
from epijax.model.overrides import changes, resolve

_REPLICATES = 8  # filters that judge the end of each search
_FORECAST_FILTERS = 64
_OPTIONS = "particles dt seed starts iterations step cooling max_steps threads progress"


@dataclass(frozen=True)
class Search:
    """The settings of iterated filtering on one model and its data sets."""

    filters: Filters
    space: Space
    seed: int
    iterations: int
    step: float
    cooling: float
    sharing: dict[str, Any]

    def each(self, work: Callable[[int], Any], count: int, label: str) -> list[Any]:
        """`work(k)` for each k, side by side."""
        parts = blocks.split(count, 1)
        made = blocks.map_blocks(lambda b: work(b.start), parts, count, label=label, **self.sharing)
        return [result for _, result in made]

    def climb(
        self, run: int, start: np.ndarray, free: Any, tag: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The swarm's mean, and the perturbed model's log-likelihood, after each iteration."""
        space, filter = self.space, self.filters.of(run)
        random, rows = np.random.default_rng([self.seed, run, *tag]), len(filter.times) - 1
        lasting = ~space.marks(_initial_only(self.filters.model))
        points = np.repeat(start[:, None], filter.particles, 1)
        means, heights = np.empty((self.iterations, len(start))), np.empty(self.iterations)
        for k in range(self.iterations):
            sd = free * self.step * self.cooling ** (k / max(self.iterations - 1, 1))
            sizes = space.low, space.high, space.unit, sd * ~lasting, sd * lasting / np.sqrt(rows)
            walking = replace(filter, walk=Walk(space.names, *(x[:, None] for x in sizes)))
            swarm = self.filters.through(walking, random, points)
            points = np.asarray(swarm.points)
            means[k], heights[k] = points.mean(1), np.asarray(swarm.rows.terms).sum()
            blocks.passed((k + 1) / self.iterations)
        return means, heights

    def estimates(self, run: int, points: np.ndarray, tag: list[int]) -> np.ndarray:
        """One filter's log-likelihood at each point."""

        def one(k: int) -> float:
            values = self.space.split(self.space.values(points[k]))
            return self.filters.estimate(
                run, values, np.random.default_rng([self.seed, run, *tag, k])
            )

        return np.array(self.each(one, len(points), "filtering"))

    def judge(self, run: int, points: np.ndarray, tag: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The log of the mean of several likelihoods at each point, and its standard error."""
        logs = self.estimates(run, points.repeat(_REPLICATES, 0), tag).reshape(len(points), -1)
        with np.errstate(all="ignore"):
            means = logsumexp(logs, axis=1) - np.log(_REPLICATES)
            return means, np.exp(logs - means[:, None]).std(1, ddof=1) / np.sqrt(_REPLICATES)


def _initial_only(model: Model) -> set[str]:
    """The parameters that act through the initial state alone."""
    structure, rates = model.structure, [reaction.rate for reaction in model.structure.reactions]
    trees = [rate for rate in rates if isinstance(rate, Node)]
    arguments = [tree for _, law in structure.observations for tree in law.arguments]
    initial = set(structure.uses(*model.initial_trees.values()))
    return initial - structure.uses(*trees, *arguments) if len(trees) == len(rates) else set()


@dataclass(frozen=True, eq=False, repr=False)
class FilteredFit(Fit):
    """A `Fit` by iterated filtering, with the `traces` of its searches."""

    search: Any = None
    history: Any = None  # a Dataset of traces for each data set

    @property
    def traces(self) -> xr.Dataset:
        """By `start`: each estimate and `perturbed_log_likelihood` by `iteration`, and the
        `log_likelihood` at the end, with its `monte_carlo_error`."""
        self._require_one("traces")
        return self.history[self.member]

    def last_states(
        self, draws: Mapping[str, np.ndarray], random: np.random.Generator
    ) -> tuple[Clock, float, np.ndarray]:
        """As in `Fit`. The first few draws are filtered, and the rest borrow from the nearest."""
        filters, count = self.search.filters, len(next(iter(draws.values())))
        seed = int(random.integers(2**62))

        def filtered(k: int) -> Rows:
            filter = filters.of(self.member, {name: values[k] for name, values in draws.items()})
            return filters.rows(filters.through(filter, np.random.default_rng([seed, k])))

        found = self.search.each(filtered, min(count, _FORECAST_FILTERS), "filtering")
        if not (sound := [k for k, rows in enumerate(found) if not filters.trouble(rows)]):
            raise EpijaxError(f"near the estimates, {filters.trouble(found[0])}")
        points = self.space.point(np.hstack([x.reshape(count, -1) for x in draws.values()]))
        white = np.linalg.solve(root(self.spreads[0]), points.T).T
        samples = np.array([found[k].sample[-1].T for k in sound])
        nearest = spatial.KDTree(white[sound]).query(white)[1]
        states = samples[nearest, random.integers(samples.shape[1], size=count)]
        return filters.series.clock, float(filters.series.times[-1]), states

    def profile(
        self, name: str, *, values: Iterable[float] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """As in `Fit`, with a search for each value, and the interval from a smooth curve."""
        from epijax.inference.particle_profile import profile

        self._require_one("a profile")
        return profile(self, self.search, self.position(name), values, level)


def fit_by_filtering(
    model: Model, data: Any, *, estimate: Any, bounds: Any = None, **options: Any
) -> Fit:
    """`fit` for the method `particle`; see docs/particle-filter.md for the options."""
    particle.checked(options, *_OPTIONS.split())
    get = options.get
    filters = Filters(
        model, data, get("particles", particle.PARTICLES), get("dt"), get("max_steps")
    )
    series = filters.series
    search = Search(
        filters,
        space_of(model, estimate, bounds, series.times[-1] - model.clock.start),
        blocks.choose_seed(get("seed")),
        whole_number(get("iterations", 50), "iterations"),
        positive_number(get("step", 0.2), "step"),
        positive_number(get("cooling", 0.3), "cooling"),
        {"threads": get("threads"), "progress": get("progress")},
    )
    if search.cooling > 1:
        raise EpijaxError(
            f"cooling is the share of the step left at the end, but got {search.cooling:g}."
        )
    with about("starts"):
        starts = _starts(search, get("starts", 4))
    peaks, maxima, messages, traces = zip(
        *(_fit_one(search, run, starts) for run in range(series.count)), strict=True
    )
    if series.runs is None and maxima[0] == -np.inf:
        raise EpijaxError(f"the model cannot be fitted: {messages[0]}")
    warn_of_doubts(messages, series.runs)
    points, spreads, blind, _ = map(np.array, zip(*peaks, strict=True))
    return FilteredFit(
        "particle",
        search.space,
        points,
        spreads,
        blind,
        np.array(maxima),
        np.array([not message for message in messages]),
        messages,
        runs=series.runs,
        given=model,
        search=search,
        history=traces,
    )


def _starts(search: Search, given: Any) -> np.ndarray:
    """Points (start, entry): the model's and others scattered about it, or the user's own."""
    space, model = search.space, search.filters.model
    given = given.to_dict("records") if isinstance(given, pd.DataFrame) else given
    if not isinstance(given, list | tuple):
        count = whole_number(given, "a count of starts (or else a list of dicts)", most=10**5)
        scatter = 0.4 * np.random.default_rng([search.seed]).standard_normal(
            (count, len(space.labels))
        )
        return space.point(space.join(model.parameters)) + scatter * (np.arange(count) > 0)[:, None]
    numbers = [resolve(model, changes(one, "estimated parameter", space.names)) for one in given]
    points = np.array(
        [space.point(space.join({n: v[..., 0] for n, v in x.parameters.items()})) for x in numbers]
    )
    if not len(points) or not np.isfinite(points).all():
        raise EpijaxError(
            f"expected at least one start, each inside the bounds, but got {brief(given)}."
        )
    return points


def _fit_one(search: Search, run: int, starts: np.ndarray) -> tuple[Peak, float, str, xr.Dataset]:
    """One data set's peak, its log-likelihood, what is doubtful, and the traces."""
    space, filters, size = search.space, search.filters, starts.shape[1]
    climbs = search.each(
        lambda k: search.climb(run, starts[k], True, [1, k]), len(starts), "iterated filtering"
    )
    means, heights = map(np.array, zip(*climbs, strict=True))
    ends, errors = search.judge(run, means[:, -1], [2])
    by_step, paths = ("start", "iteration"), space.values(means)
    traces = xr.Dataset(
        {label: (by_step, paths[..., k]) for k, label in enumerate(space.labels)}
        | {"perturbed_log_likelihood": (by_step, heights)}
        | {"log_likelihood": ("start", ends), "monte_carlo_error": ("start", errors)},
        {"start": np.arange(len(starts)), "iteration": 1 + np.arange(search.iterations)},
        {"seed": search.seed},
    )
    best, random = int(ends.argmax()), np.random.default_rng([search.seed, run, 3])
    if ends[best] == -np.inf:
        with blocks.front_door():
            swarm = filters.through(filters.of(run, space.split(paths[0, -1])), random)
        why = filters.trouble(filters.rows(swarm)) or "the filter collapsed. Use more particles."
        nowhere = Peak(
            np.full(size, np.nan), np.full((size, size), np.nan), np.zeros((size, size)), np.inf
        )
        return nowhere, -np.inf, f"at the end of every search, {why}", traces

    def estimate(points: np.ndarray) -> np.ndarray:
        return search.estimates(run, points, [4, int(random.integers(2**62))])

    peak = survey(estimate, means[best, -1], np.full(size, 0.05), random)
    # The best of several ends was partly lucky, so it is judged afresh.
    (top, end), (error, _) = search.judge(run, np.array([peak.point, means[best, -1]]), [5])
    if top < end - 0.5 - 3 * np.nan_to_num(error):
        peak, top = peak._replace(point=means[best, -1]), end
    notes = []
    if peak.slope > 1.5:
        notes.append(
            "the search did not converge: the likelihood still rises near the estimates. Use more "
            "iterations, particles or starts, or start from fit.model."
        )
    if (blind := np.diag(peak.blind) > 1e-4).any():
        names = listing(repr(space.labels[k]) for k in np.flatnonzero(blind))
        notes.append(
            f"{names} cannot be {'told apart' if blind.sum() > 1 else 'identified'}: there the "
            "likelihood has no curvature beyond the filter's noise. Use more particles, fix a "
            "parameter, or see fit.profile."
        )
    return peak, float(top), " Also, ".join(notes), traces
