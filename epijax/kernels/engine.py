"""What the engines of a `Model` share: their lanes, their outputs, and how they fail."""

import dataclasses
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from epijax.kernels import bits, lanes
from epijax.kernels.factors import factors
from epijax.kernels.numerics import precision
from epijax.kernels.status import Fault, code
from epijax.kernels.system import Arrays, System, flatten, unflatten
from epijax.model.expression import Node

MAX_STEPS = 10**9  # for one run, by default


class Lane(NamedTuple):
    """Runs under way, along the last axis of every array."""

    # The flattened state, the firings so far of the transitions that are counted, and last the
    # number of steps taken. As one array they are updated by one operation, and XLA runs a loop of
    # few operations at far less cost for each.
    counts: Array
    t: Array
    horizon: Array  # see `lanes`
    channel: Array  # for exact jumps: the one that is to fire at t
    key: bits.Key
    parameters: dict[str, Array]  # those that may differ by run
    known: dict[str, Array]  # N, where it cannot change
    scales: dict[str, Array]  # the constant `factors` of some rates
    window: Any  # where rates vary in time, the stretch over which they are bounded
    leap: Any  # for adaptive leaps, the longest to try
    fault: Array  # a status, where it cannot be worked out again from the rest


@dataclass(frozen=True)
class Engine:
    """A `lanes.Stepper` but for `burst`. `system` is batched, and holds what all runs share."""

    system: System
    began: Any
    max_steps: Any = float(MAX_STEPS)
    setting: Any = 1.0  # a fixed step's length, or an adaptive one's tolerance
    counted: tuple[str, ...] = field(default=(), metadata={"static": True})
    # The class's name. JAX 0.10 takes the trees of two dataclasses with equal fields to be equal,
    # and could then run one engine's compiled code for another.
    kind: str = field(default="", metadata={"static": True})

    lanes: ClassVar[int] = 1024  # how many suit a CPU, for a small model
    whole: ClassVar[bool] = True  # whether counts are whole numbers
    patience: ClassVar[float] = 2e5  # steps before a run's pace is judged,
    steps_a_head: ClassVar[float] = 0  # and so many more for each individual

    def burst(self, lane: Lane, stop: Array) -> Lane:
        raise NotImplementedError

    def start(self, state: Sequence[Array], parameters: Mapping[str, Array], key: bits.Key) -> Lane:
        """A lane for each key, at the time `began`. `parameters` are those not in `system`."""
        structure, runs = self.system.structure, key[0].shape

        def spread(value: Any) -> Array:
            return jnp.broadcast_to(jnp.asarray(value, float), (*jnp.shape(value)[:-1], *runs))

        state = tuple(map(spread, state))
        sound = every([(count >= 0) & jnp.isfinite(count) for count in state])
        state = tuple(jnp.where(sound, count, 0) for count in state)
        own = {name: spread(value) for name, value in parameters.items()}
        counted = (r for r in structure.reactions if r.name in self.counted)
        firings = [jnp.zeros((*reaction.shape, *runs)) for reaction in counted]
        lane = Lane(
            flatten([*state, *firings, spread(0.0)], batched=True),
            t=spread(self.began),
            horizon=jnp.where(sound, spread(self.began), jnp.nan),
            channel=jnp.full(runs, structure.channels, jnp.int32),
            key=key,
            **self._constants(own, state),
            window=spread(1.0) if structure.time_varying else None,
            leap=None,
            fault=jnp.where(sound, 0, code(Fault.BAD_START)).astype(jnp.int32),
        )
        return self.within_limits(lane)

    def _constants(self, own: dict[str, Array], state: Arrays) -> dict[str, Any]:
        """The lane's fields that hold what never changes in a run, as far as the rates need it."""
        structure = self.system.structure
        known = {}
        if structure.total_is_implied and structure.closed:
            known["N"] = reduce(operator.add, state)
        system = dataclasses.replace(self.system, parameters=self.system.parameters | own)
        scope, scales, used = system.scope(state, self.began, known), {}, set[str]()
        for reaction in structure.reactions:
            rate = reaction.rate
            if self.folds and (parts := factors(structure, reaction)):
                scales[reaction.name] = system.shaped(reaction, scope(parts.constant), scope)
                rate = parts.varying
            used |= structure.uses(rate) if isinstance(rate, Node) else set(own)
        return {
            "parameters": {name: value for name, value in own.items() if name in used},
            "known": {name: value for name, value in known.items() if name in used},
            "scales": scales,
        }

    @property
    def folds(self) -> bool:
        """Whether rates are only ever taken through `rates`, so that `factors` can be used."""
        return False

    def of(self, lane: Lane) -> System:
        """The system with these lanes' own parameters."""
        return dataclasses.replace(self.system, parameters=self.system.parameters | lane.parameters)

    def state(self, lane: Lane) -> Arrays:
        """The count of each compartment."""
        return self.unpack(lane.counts)[0]

    def rates(self, lane: Lane, t: Any = None, state: Arrays = ()) -> Arrays:
        """The rates at the lane's own time and state, or at those given."""
        system, state, rates = self.of(lane), state or self.state(lane), []
        scope = system.scope(state, lane.t if t is None else t, lane.known)
        for reaction in system.structure.reactions:
            if reaction.name in lane.scales and (parts := factors(system.structure, reaction)):
                varying = scope(parts.varying)
                rate = jnp.where(varying == 0, 0, lane.scales[reaction.name] * varying)
            else:
                rate = system.raw_rate(reaction, scope)
            rates.append(jnp.where(system.possible(reaction, state), rate, 0))
        return tuple(rates)

    def fire(self, lane: Lane, firings: Sequence[Array], steps: Any = 0.0) -> Lane:
        """The lane after these firings, and so many more steps."""
        pairs = zip(self.system.structure.transitions, firings, strict=True)
        change = self.system.after([jnp.zeros_like(count) for count in self.state(lane)], firings)
        counted = [count for name, count in pairs if name in self.counted]
        rows = [*change, *counted, jnp.zeros_like(lane.t) + steps]
        return lane._replace(counts=lane.counts + flatten(rows, batched=True))

    def next_step(self, lane: Lane, stop: Array) -> tuple[Array, Array]:
        """The length of a fixed step and the time after it. Equal steps fill the way to `stop`."""
        left = jnp.maximum(stop - lane.t, 0)
        slack = 1e-6 + 4 * jnp.finfo(left.dtype).eps * jnp.abs(stop) / self.setting
        steps = jnp.maximum(jnp.ceil(left / self.setting - jnp.minimum(slack, 0.5)), 1)
        return left / steps, jnp.where(steps > 1, lane.t + left / steps, stop)

    def output(self, lane: Lane) -> Array:
        return lane.counts[:-1]

    def unpack(self, row: Array) -> tuple[Arrays, dict[str, Array]]:
        """The state, and the firings by name, in an `output`."""
        structure = self.system.structure
        counted = {r.name: r.shape for r in structure.reactions if r.name in self.counted}
        size = len(structure.compartments)
        arrays = unflatten(row, [structure.shape] * size + list(counted.values()))
        return arrays[:size], dict(zip(counted, arrays[size:], strict=True))

    def largest(self) -> float:
        """The count beyond which another burst might not be held exactly."""
        if not self.whole:
            return float(precision().max) ** 0.5
        terms = (term for reaction in self.system.structure.reactions for term in reaction.net())
        most = max((term.coefficient for term in terms), default=0)
        return 2.0 ** (precision().nmant + 1) - 32 * max(most, 1)

    def _fits(self, lane: Lane) -> Array:
        state, firings = self.unpack(lane.counts)
        return every([count <= self.largest() for count in (*state, *firings.values())])

    def _spent(self, lane: Lane) -> Array:
        return steps_taken(lane) > jnp.minimum(self.max_steps, 2.0 ** precision().nmant)

    def within_limits(self, lane: Lane) -> Lane:
        """Fails the lanes that are over their budget, or whose counts are too large."""
        sound = self._fits(lane) & ~self._spent(lane)
        return lane._replace(horizon=jnp.where(sound, lane.horizon, jnp.nan))

    def fault(self, lane: Lane) -> Array:
        rates = self.rates(lane)
        fastest = jnp.argmax(jnp.stack([per_lane(rate) for rate in rates]), axis=0)
        status = code(Fault.TOO_FAST, fastest)
        status = jnp.where(self._spent(lane), code(Fault.BUDGET), status)
        for k, rate in reversed(list(enumerate(rates))):
            status = jnp.where(every([~(rate < 0)]), status, code(Fault.NEGATIVE_RATE, k))
            status = jnp.where(every([jnp.isfinite(rate)]), status, code(Fault.RATE_NOT_FINITE, k))
        status = jnp.where(self._fits(lane), status, code(Fault.TOO_LARGE))
        status = jnp.where(lane.channel < -1, -lane.channel, status)
        return jnp.where(lane.fault != 0, lane.fault, status).astype(jnp.int32)

    def watch(self, lane: Lane, until: Array) -> Lane:
        """Fails a run that at its pace so far would need twice its budget.

        One that has taken few steps for its population is spared: it may be about to die out.
        """
        steps, people = steps_taken(lane), total(self.state(lane))
        slow = steps * (until - self.began) > 2 * self.max_steps * (lane.t - self.began)
        judged = steps > self.patience + self.steps_a_head * people
        return fail(lane, slow & judged, code(Fault.BUDGET))


def per_lane(array: Array) -> Array:
    """The sum over all axes but the lanes'."""
    return array.sum(tuple(range(array.ndim - 1))) if array.ndim > 1 else array


def total(arrays: Sequence[Array]) -> Array:
    """For each lane, the sum of all entries."""
    return reduce(operator.add, map(per_lane, arrays))


def every(tests: Sequence[Array]) -> Array:
    """For each lane, whether all entries hold."""
    return reduce(
        operator.and_, (t.all(tuple(range(t.ndim - 1))) if t.ndim > 1 else t for t in tests)
    )


def checked_total(rates: Sequence[Array]) -> Array:
    """The total rate, or NaN if any rate is negative or not finite."""
    rate = total(rates)
    return jnp.where(every([r >= 0 for r in rates]) & (rate < jnp.inf), rate, jnp.nan)


def fail(lane: Lane, where: Array, status: Any) -> Lane:
    """The lane, failed with this status where it had not failed already."""
    where &= ~jnp.isnan(lane.horizon)
    return lane._replace(
        horizon=jnp.where(where, jnp.nan, lane.horizon),
        fault=jnp.where(where, status, lane.fault).astype(jnp.int32),
    )


def steps_taken(lane: Lane) -> Array:
    """The number of steps, as a float."""
    return lane.counts[-1]


def step_key(lane: Lane) -> bits.Key:
    """A key for all the draws of the lane's next step."""
    return bits.unpacked(bits.draw(lane.key, bits.counter(steps_taken(lane))))


def landed(lane: Lane, t: Array, stop: Array) -> Lane:
    """The lane at the end `t` of a step."""
    return lane._replace(t=t, horizon=jnp.where(t >= stop, lanes.just_after(t), t))
