"""The bootstrap particle filter as pure functions, with the random walk of iterated filtering."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from epijax.inference.setting import Setting
from epijax.kernels import bits, observe, samplers
from epijax.kernels.engine import Engine, every, per_lane
from epijax.kernels.methods import advance
from epijax.kernels.status import Fault, code
from epijax.kernels.system import Arrays, System, flatten, unflatten

SAMPLE = 1000  # the most particles that are returned from each row


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Walk:
    """Parameters that each particle carries and perturbs, on the scale of a `Space`."""

    names: tuple[str, ...] = field(metadata={"static": True})
    low: Any  # (entries, 1), as are the rest
    high: Any
    unit: Any
    at_start: Any  # the sd of the first perturbation
    at_row: Any  # and of those before each row

    def values(self, points: Array) -> Array:
        """`Space.values` for points (entries, particles)."""
        below, above = jnp.isfinite(self.low), jnp.isfinite(self.high)
        grown = jnp.exp(jnp.where(below, points, -points).clip(-700, 700))
        between = self.low + (self.high - self.low) * (grown / (1 + grown))
        choices = [between, self.low + grown, self.high - grown]
        return jnp.select([below & above, below, above], choices, points * self.unit)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Filter:
    """A model at some parameters, and one data set."""

    engine: Engine
    setting: Setting
    first: Any  # (compartments,): seen at the start, or NaN
    times: Any  # (rows + 1,): the start, and then each row's
    values: dict[str, Any]  # (rows, ...) by observation or compartment, with NaN for gaps
    particles: int = field(metadata={"static": True})
    width: int = field(metadata={"static": True})
    walk: Walk | None = None

    def own(self, points: Any) -> dict[str, Array]:
        """The parameters that differ by particle, each (..., particles)."""
        if self.walk is None:
            return {}
        shapes = [jnp.shape(self.setting.system.parameters[name]) for name in self.walk.names]
        return dict(zip(self.walk.names, unflatten(self.walk.values(points), shapes), strict=True))


class Rows(NamedTuple):
    """What the filter found, with the row as the first axis."""

    terms: Any  # the log-likelihood of the row, given those before
    effective: Any
    status: Any  # the largest among the particles
    mean: Any  # (compartments,), as is the sd
    sd: Any
    sample: Any  # (compartments, at most SAMPLE), of equal weight


class Swarm(NamedTuple):
    """The particles, along the last axis, and the rows filtered so far."""

    state: Arrays
    points: Any  # (entries, particles), or None without a walk
    rows: Rows


class Moved(NamedTuple):
    """Particles at a row, before they are resampled."""

    state: Arrays
    points: Any
    log_weights: Any
    status: Any


def _keys(words: Array, row: Any, purpose: int, numbers: Array) -> bits.Key:
    return bits.threefry(bits.threefry((words[0], words[1]), row, purpose), 0, numbers)


def begin(filter: Filter, words: Array, points: Any) -> Swarm:
    """The particles at the start. `words` are the two of a key, fresh for each pass."""
    setting, count, rows = filter.setting, filter.particles, len(filter.times) - 1
    structure = setting.system.structure
    if filter.walk is None:
        flat = setting.initial(filter.first)[:, None].repeat(count, 1)
    else:
        key = _keys(words, 0, 3, jnp.arange(count))
        points += filter.walk.at_start * samplers.normal(key, points.shape)
        flat = jax.vmap(lambda own: setting.given(own).initial(filter.first), -1, -1)(
            filter.own(points)
        )
    flat = jnp.round(flat) if filter.engine.whole else flat
    state = unflatten(flat, [structure.shape] * len(structure.compartments))
    blank, moments = jnp.zeros(rows), jnp.zeros((rows, len(flat)))
    sample = jnp.zeros((rows, len(flat), min(count, SAMPLE)))
    return Swarm(
        state, points, Rows(blank, blank, blank.astype(jnp.int32), moments, moments, sample)
    )


def sweep(filter: Filter, words: Array, swarm: Swarm, first: Any, last: Any) -> Swarm:
    """Filter the rows from `first` up to `last`."""

    def step(row: Array, swarm: Swarm) -> Swarm:
        return select(words, row, swarm.rows, move(filter, words, row, swarm.state, swarm.points))

    return lax.fori_loop(first, last, step, swarm)


def move(
    filter: Filter, words: Array, row: Any, state: Arrays, points: Any, first: Any = 0
) -> Moved:
    """Take particles, numbered from `first` on, to a row of the data, and weigh them."""
    system, count = filter.setting.system, state[0].shape[-1]
    numbers = first + jnp.arange(count)
    if filter.walk is not None:
        points += filter.walk.at_row * samplers.normal(_keys(words, row, 2, numbers), points.shape)
    parameters = {name: value[..., None] for name, value in system.parameters.items()}
    parameters |= filter.own(points)
    began, now, key = filter.times[row], filter.times[row + 1], _keys(words, row, 0, numbers)
    state, firings, status = advance(
        filter.engine, parameters, state, key, began, now, width=filter.width
    )
    firings = {name: jnp.maximum(flow, 0) for name, flow in firings.items()}
    scope = System(system.structure, parameters, system.covariates, True).scope(state, now, firings)

    laws, log_weights = dict(system.structure.observations), jnp.zeros(count)
    for name, column in filter.values.items():
        value = column[row][..., None]
        seen = ~jnp.isnan(value)
        if name in laws:
            # Left unbroadcast, what all particles share is worked out once.
            given = [jnp.asarray(scope(tree), float) for tree in laws[name].arguments]
            density = observe.log_density(laws[name].name, given, jnp.where(seen, value, 0))
            fault = code(Fault.BAD_OBSERVATION, list(laws).index(name))
            sound = every([observe.valid(laws[name].name, given) | ~seen])
            status = jnp.where(sound | (status != 0), status, fault)
        else:
            density = jnp.where(scope[name] == value, 0, -jnp.inf)
        log_weights += per_lane(jnp.where(seen, density, 0))
    log_weights = jnp.where((status == 0) & ~jnp.isnan(log_weights), log_weights, -jnp.inf)
    return Moved(state, points, log_weights, status)


def move_part(
    filter: Filter, words: Array, row: Any, state: Arrays, first: Any, size: int
) -> Moved:
    """`move` for so many of the particles. The last one fills any places beyond the end."""
    own = tuple(jnp.take(array, first + jnp.arange(size), -1, mode="clip") for array in state)
    return move(filter, words, row, own, None, first)


def select_parts(words: Array, row: Any, rows: Rows, parts: list[Moved], count: int) -> Swarm:
    """`select` for the first `count` particles of these parts."""
    moved = jax.tree.map(lambda *arrays: jnp.concatenate(arrays, -1)[..., :count], *parts)
    return select(words, row, rows, moved)


def select(words: Array, row: Any, rows: Rows, moved: Moved) -> Swarm:
    """Resample the particles, and note what the row says."""
    (state, points, log_weights, status), count = moved, len(moved.status)
    top = log_weights.max()
    collapsed = top == -jnp.inf  # the filter then goes on as though the row were missing
    weights = jnp.where(collapsed, 1, jnp.exp(log_weights - top))
    offset = bits.uniform(*bits.threefry((words[0], words[1]), row, 1))
    parents = systematic(weights, offset)
    state, points = jax.tree.map(
        lambda x: x.at[..., parents].get(mode="promise_in_bounds"), (state, points)
    )
    flat, size = flatten(state, batched=True), rows.sample.shape[-1]
    found = Rows(
        top + jnp.log(weights.mean()),
        jnp.where(collapsed, 0, weights.sum() ** 2 / (weights**2).sum()),
        status.max(),
        flat.mean(1),
        flat.std(1),
        flat[:, jnp.arange(size) * count // size],
    )
    return Swarm(state, points, jax.tree.map(lambda all, new: all.at[row].set(new), rows, found))


def systematic(weights: Array, offset: Array) -> Array:
    """The parent of each new particle, for an `offset` uniform on (0, 1), without a search."""
    count = len(weights)
    cumulative = jnp.cumsum(weights)
    firsts = jnp.ceil((cumulative - weights) * (count / cumulative[-1]) - offset).astype(jnp.int32)
    numbers = jnp.arange(count, dtype=jnp.int32)
    # A parallel cumulative sum can step up by rounding even where there is no weight.
    places = jnp.where(weights > 0, jnp.maximum(firsts, 0), count)
    return lax.cummax(jnp.zeros(count, jnp.int32).at[places].max(numbers, mode="drop"))
