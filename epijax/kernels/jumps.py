"""The exact engine: Gillespie's direct method, with thinning where rates change between events."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.kernels import bits, lanes, tallies
from epijax.kernels.bounds import Window, next_knot
from epijax.kernels.engine import (
    Engine,
    Lane,
    checked_total,
    every,
    steps_taken,
    total,
)
from epijax.kernels.explosion import fail_explosions
from epijax.kernels.numerics import precision
from epijax.kernels.status import Fault, code
from epijax.kernels.system import Arrays, jump_matrix
from epijax.model.structure import Structure

BURST = 16  # steps between looks at the outputs
_TOGETHER = 4  # steps of a small model in one operation; more gain nothing, and compile slowly


def pick(rates: Sequence[Array], target: Array) -> Array:
    """The channel in whose stretch of the cumulative rates `target` lies, or one past the last."""
    below: Any = 0
    passed: Any = jnp.int32(0)
    for rate in rates:
        if rate.ndim == 1:
            below = below + rate
            passed += jnp.where(below <= target, jnp.int32(1), jnp.int32(0))
            continue
        rate = rate.reshape(-1, rate.shape[-1])
        cumulative = below + jnp.cumsum(rate, axis=0)
        # A parallel sum can round so as to leave a stretch to a channel without a rate.
        numbers = jnp.arange(len(rate), dtype=jnp.int32)[:, None]
        found = jnp.where((cumulative > target) & (rate > 0), numbers, len(rate)).min(0)
        passed += jnp.where(below <= target, found, 0)
        done = (found < len(rate)) | (below > target)
        below = jnp.where(done, jnp.inf, jnp.minimum(cumulative[-1], target))
    return passed


def one_firing(shapes: Sequence[tuple[int, ...]], channel: Array) -> Arrays:
    """For transitions of these shapes, firings that are 1 in this channel and 0 in the others."""
    firings, first = [], 0
    for shape in shapes:
        numbers = first + jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(*shape, 1)
        firings.append(jnp.where(channel == numbers, 1.0, 0.0).astype(float))
        first += math.prod(shape)
    return tuple(firings)


def _resolvable(rate: Array, t: Array) -> Array:
    """Whether waits at this rate are long beside the spacing of floats at `t`."""
    return rate * jnp.abs(t) < 0.25 / jnp.finfo(t.dtype).eps


def _row(draws: Any, k: Array) -> Any:
    """The random words of a burst's k-th step."""
    take = partial(lax.dynamic_index_in_dim, index=k, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(take, draws)


def _wait_and_uniform(draws: Any) -> tuple[Array, Array]:
    """The wait hardly feels the low bits of its word, which let the pick reach rare channels."""
    a, b = bits.unpacked(draws)
    return bits.exponential(a), bits.uniform(b, a)


def _direct(rates: Sequence[Array], t: Array, draws: Any) -> tuple[Array, Array]:
    """The time and channel of the next event at constant rates."""
    (wait, uniform), rate = _wait_and_uniform(draws), total(rates)
    sound = every([r >= 0 for r in rates]) & _resolvable(rate, t)
    due, channel = t + wait / jnp.abs(rate), pick(rates, uniform * rate)
    return jnp.where(sound, due, t), jnp.where(sound, channel, -1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Exact(Engine):
    """A lane holds its next event, already drawn: `channel` is to fire at `t`.

    A run's n-th step uses its n-th random words, wherever the outputs fall. A channel one past the
    last changes nothing, and a negative one is a failure.
    """

    lanes: ClassVar[int] = 128
    patience: ClassVar[float] = 5e6
    steps_a_head: ClassVar[float] = 50

    @property
    def folds(self) -> bool:
        return not self.system.structure.time_varying

    def burst(self, lane: Lane, stop: Array) -> Lane:
        structure, draws = self.system.structure, self._draws(lane)
        if self.folds and not structure.labels and tallies.fit(structure.channels):
            return self._pause(self._small_burst(lane, stop, draws), stop)

        def step(k: Array, lane: Lane) -> Lane:
            return self._step(lane, stop, _row(draws, k))

        return self._pause(lax.fori_loop(0, BURST, step, lane), stop)

    def _small_burst(self, lane: Lane, stop: Array, draws: Any) -> Lane:
        """The same steps, for a model whose progress in a burst fits one of the `tallies`.

        With one array to update, XLA makes one operation of several steps, and keeps the state in
        registers between them. That state runs on past the stop, where nothing of it is kept, so
        that a step need not wait for the division that gives the time of the one before.
        """
        system = self.system

        def steps(k: Array, progress: Array) -> Array:
            t, channel, taken, *firings = tallies.read(progress, system.structure.channels)
            state = list(system.after(self.state(lane), [n.astype(float) for n in firings]))
            ahead = channel
            for j in range(_TOGETHER):
                moves = t <= stop
                taken = jnp.where(moves, taken + 1, taken)
                for place, reaction in enumerate(system.structure.reactions):
                    fires, fired = ahead == place, firings[place]
                    firings[place] = jnp.where(moves & fires, fired + 1, fired)
                    for term in reaction.net():
                        count = state[term.compartment]
                        state[term.compartment] = jnp.where(fires, count + term.coefficient, count)
                rates = self.rates(lane, t, tuple(state))
                due, ahead = _direct(rates, t, _row(draws, k * _TOGETHER + j))
                t, channel = lanes.choose(moves, (due, ahead), (t, channel))
            return tallies.write(t, channel, taken, *firings)

        progress = lax.fori_loop(0, BURST // _TOGETHER, steps, tallies.write(lane.t, lane.channel))
        t, channel, *counts = tallies.read(progress, system.structure.channels)
        taken, *firings = (count.astype(float) for count in counts)
        return self.fire(lane, firings, taken)._replace(t=t, channel=channel)

    def log(self, lane: Lane, stop: Array, bursts: int) -> tuple[Lane, Array, Array]:
        """Some bursts, with the time and channel of each step: (bursts * BURST, lanes)."""

        def step(lane: Lane, draws: Any) -> tuple[Lane, tuple[Array, Array]]:
            fired = jnp.where(lane.t <= stop, lane.channel, self.system.structure.channels)
            return self._step(lane, stop, draws), (lane.t, fired)

        def burst(lane: Lane, _: None) -> tuple[Lane, tuple[Array, Array]]:
            return lax.scan(step, lane, self._draws(lane))

        lane, steps = lax.scan(burst, lane, length=bursts)
        times, channels = (array.reshape(bursts * BURST, -1) for array in steps)
        return self._pause(lane, stop), times, channels

    def _draws(self, lane: Lane) -> Any:
        ahead = jnp.arange(BURST, dtype=jnp.int32)[:, None]
        return bits.draw(lane.key, bits.counter(steps_taken(lane)), ahead)

    def _pause(self, lane: Lane, stop: Array) -> Lane:
        failed = jnp.isnan(lane.horizon) | ((lane.channel < 0) & (lane.t <= stop))
        return self.within_limits(lane._replace(horizon=jnp.where(failed, jnp.nan, lane.t)))

    def happen(self, lane: Lane, stop: Array) -> Lane:
        """The counts after the next event, if it falls by the stop."""
        moves, table = lane.t <= stop, _packed_jumps(self.system.structure, self.counted)
        if table is None:
            shapes = [reaction.shape for reaction in self.system.structure.reactions]
            return self.fire(lane, one_firing(shapes, jnp.where(moves, lane.channel, -1)), moves)
        change = (table[:, None] << (30 - 2 * lane.channel)) >> 30
        return lane._replace(counts=lane.counts + jnp.where(moves, change, 0).astype(float))

    def _step(self, lane: Lane, stop: Array, draws: Any) -> Lane:
        """Fire the next event and draw the one after, if the first falls by the stop."""
        moves, lane = lane.t <= stop, self.happen(lane, stop)
        if self.system.structure.time_varying:
            following = self._thin(lane, *_wait_and_uniform(draws))
            return lanes.choose(moves & (lane.channel >= 0), following, lane)
        t, channel = _direct(self.rates(lane), lane.t, draws)
        return lanes.choose(moves, lane._replace(t=t, channel=channel), lane)

    def _thin(self, lane: Lane, wait: Array, uniform: Array) -> Lane:
        """A candidate from a bound on the rates over the lane's window, or else the window's end.

        The window adapts to the path and never to the outputs. The bound is on each rate's size, so
        that candidates also fall where a rate is negative, and find it.
        """
        system, state, t, eps = self.of(lane), self.state(lane), lane.t, precision().eps
        shortest = jnp.maximum(4 * eps * jnp.abs(t), 1e-30)
        width = jnp.clip(lane.window, shortest, 1e30)
        end = jnp.minimum(t + width, next_knot(system, t))
        window, sizes = Window(system, state, t, end, lane.known), []
        for reaction in system.structure.reactions:
            low, high = window.rate(reaction)
            sizes.append(jnp.where(system.possible(reaction, state), jnp.maximum(-low, high), 0))
        bound = jnp.abs(total(sizes))
        usable = _resolvable(bound, t)
        inside = usable & (t + wait / bound < end)
        due = jnp.where(inside, t + wait / bound, jnp.where(usable | (width <= shortest), end, t))

        rates = self.rates(lane, due)
        rate, target = checked_total(rates), jnp.where(inside, uniform * bound, jnp.inf)
        channel = pick(rates, target)
        for k, name in enumerate(system.structure.transitions):
            if name in system.structure.timed_functions:
                kept = every([rates[k] <= sizes[k] * (1 + 8 * eps), sizes[k] < jnp.inf])
                channel = jnp.where(kept, channel, -code(Fault.ABOVE_BOUND, k))
        after_candidate = jnp.minimum(8 / bound, jnp.where(target < rate, jnp.inf, width / 2))
        return lane._replace(
            t=due,
            channel=jnp.where(_resolvable(rate, due), channel, -1),
            window=jnp.where(inside, after_candidate, jnp.where(due > t, 2 * width, width / 4)),
        )

    def watch(self, lane: Lane, until: Array) -> Lane:
        return super().watch(fail_explosions(self, lane, until), until)


def _packed_jumps(structure: Structure, counted: Sequence[str]) -> np.ndarray | None:
    """For each row of a lane's counts, what each channel adds, in two signed bits of one word.

    A shift then stands for a look-up, which would not vectorise. None if the model does not fit.
    """
    if structure.labels or structure.channels > 15:
        return None
    tallies = np.eye(structure.channels)[[structure.transitions.index(name) for name in counted]]
    jumps = np.pad(np.concatenate([jump_matrix(structure), tallies]), [(0, 0), (0, 1)])
    jumps = np.pad(jumps, [(0, 1), (0, 0)], constant_values=1).astype(np.int32)  # the steps' row
    if jumps.min() < -2 or jumps.max() > 1:
        return None
    return ((jumps & 3) << 2 * np.arange(structure.channels + 1)).sum(1).astype(np.int32)
