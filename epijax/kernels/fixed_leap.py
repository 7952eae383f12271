"""The τ-leap with a fixed step: the Euler-multinomial scheme."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from epijax.kernels import bits, lanes, samplers
from epijax.kernels.bounds import Window, next_knot
from epijax.kernels.engine import Engine, Lane, checked_total, every, fail, landed, step_key
from epijax.kernels.numerics import chance
from epijax.kernels.system import Arrays, System, flatten, unflatten
from epijax.model.transition import Reaction, Term


def _is_exit(reaction: Reaction) -> bool:
    """Whether the transition takes one individual out of one compartment, and needs no other."""
    return len(reaction.reactants) == 1 and (
        reaction.reactants[0].coefficient == 1
        and reaction.reactants[0]._replace(coefficient=-1) in reaction.net()
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedLeap(Engine):
    """Steps no longer than `setting`, with all rates taken at each step's start."""

    @property
    def folds(self) -> bool:
        return not self.system.structure.time_varying

    def burst(self, lane: Lane, stop: Array) -> Lane:
        reactions, rates = self.system.structure.reactions, self.rates(lane)
        rate, (h, t) = checked_total(rates), self.next_step(lane, stop)
        active = lane.horizon <= stop
        moves = active & (rate >= 0)
        expected = [jnp.where(moves, rate * h, 0) for rate in rates]
        key = step_key(lane)

        exits = {k: expected[k] for k, reaction in enumerate(reactions) if _is_exit(reaction)}
        others = {k: mean for k, mean in enumerate(expected) if k not in exits}
        firings = _draw_exits(self.system, self.state(lane), exits, key) if exits else {}
        if others:
            # A larger mean would be flagged, or limited by its reactants, all the same.
            means = jnp.minimum(flatten(list(others.values()), batched=True), 4 * self.largest())
            drawn = unflatten(samplers.poisson(key, means), [reactions[k].shape for k in others])
            firings = _limit(
                self.system, self.state(lane), firings, dict(zip(others, drawn, strict=True))
            )

        # A lane that stays has drawn no firings, so its counts need no choosing.
        fired = self.fire(lane, [firings[k] for k in range(len(reactions))], active & (t > lane.t))
        moved = self._skip_quiet(fired, landed(fired, t, stop), rate, stop)
        lane = lanes.choose(moves, moved, fired)
        return self.within_limits(fail(lane, active & ~moves, 0))

    def _skip_quiet(self, lane: Lane, moved: Lane, rate: Array, stop: Array) -> Lane:
        """Where nothing can happen any more, or none before the stop, go straight there."""
        system = self.of(lane)
        if not system.structure.time_varying:
            return moved._replace(horizon=jnp.where(rate == 0, jnp.inf, moved.horizon))

        def quiet() -> Array:
            window = Window(system, self.state(lane), lane.t, stop, lane.known)
            still = []
            for reaction in system.structure.reactions:
                low, high = window.rate(reaction)
                still.append(
                    ((low == 0) & (high == 0))
                    | jnp.logical_not(system.possible(reaction, self.state(lane)))
                )
            return (rate == 0) & every(still) & (next_knot(system, lane.t) >= stop)

        skips = lax.cond((rate == 0).any(), quiet, lambda: jnp.zeros(rate.shape, bool))
        return lanes.choose(skips, landed(lane, stop, stop), moved)


def _draw_exits(
    system: System, state: Arrays, expected: dict[int, Array], key: bits.Key
) -> dict[int, Array]:
    """Each compartment's leavers, shared among its exits by a chain of conditional binomials."""
    reactions = system.structure.reactions
    by_source: dict[int, dict[int, Array]] = {}
    for k, mean in expected.items():
        source = reactions[k].reactants[0].compartment
        by_source.setdefault(source, {})[k] = _by_exit(system, reactions[k], mean)
    tables = [jnp.concatenate(list(exits.values())) for exits in by_source.values()]
    most = max(map(len, tables))
    padded = [jnp.pad(t, [(0, most - len(t))] + [(0, 0)] * (t.ndim - 1)) for t in tables]
    means = jnp.stack(padded, axis=1)  # (exit, source, [stratum,] lane)
    people = jnp.stack([state[source] for source in by_source])

    if most == 1:
        leave = chance(means[0] / jnp.maximum(people, 1))
        drawn = samplers.binomial(key, people, leave, salt=1)[None]
    else:
        later = lax.scan(lambda s, m: (s + m,) * 2, jnp.zeros_like(people), means, reverse=True)[1]
        hazard = later[0] / jnp.maximum(people, 1)
        leave, stay = chance(hazard), jnp.exp(-hazard)

        def one_exit(left: Array, exit: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            number, mean, rest = exit
            p = jnp.where(mean > 0, leave * mean / (leave * rest + stay * later[0]), 0)
            count = samplers.binomial(key, left, jnp.minimum(p, 1), salt=number)
            return left - count, count

        drawn = lax.scan(one_exit, people, (jnp.arange(1, most + 1), means, later))[1]

    firings = {}
    for place, exits in enumerate(by_source.values()):
        first = 0
        for k, table in exits.items():
            firings[k] = _by_channel(reactions[k], drawn[first : first + len(table), place])
            first += len(table)
    return firings


def _by_exit(system: System, reaction: Reaction, values: Array) -> Array:
    """A value for each channel, arranged as (exit, [source's stratum,] lane)."""
    stratum = reaction.reactants[0].stratum
    if isinstance(stratum, int):
        here = jnp.arange(len(system.structure.labels))[:, None] == stratum
        return jnp.where(here, values.reshape(-1, 1, values.shape[-1]), 0)
    if len(reaction.shape) < 2:
        return values[None]
    return values.swapaxes(0, 1) if stratum == "i" else values


def _by_channel(reaction: Reaction, values: Array) -> Array:
    """The inverse of `_by_exit`."""
    stratum = reaction.reactants[0].stratum
    if isinstance(stratum, int):
        return values[:, stratum].reshape(*reaction.shape, -1)
    if len(reaction.shape) < 2:
        return values[0]
    return values.swapaxes(0, 1) if stratum == "i" else values


def _limit(
    system: System, state: Sequence[Array], exits: dict[int, Array], drawn: dict[int, Array]
) -> dict[int, Array]:
    """All firings, the Poisson ones cut down in turn to the reactants that are left."""
    reactions, left, firings = system.structure.reactions, list(state), dict(exits)
    for k, count in (exits | drawn).items():
        reaction = reactions[k]
        taking = [term for term in reaction.net() if term.coefficient < 0]
        firings[k] = count if k in exits else _afforded(system, reaction, taking, count, left)
        for term in taking:
            left[term.compartment] += term.coefficient * system.gathered(reaction, term, firings[k])
    return firings


def _afforded(
    system: System, reaction: Reaction, taking: Sequence[Term], count: Array, left: Sequence[Array]
) -> Array:
    """Firings cut down to what is left. Terms that take from one compartment share it."""
    needs = {(term.compartment, term.stratum): term.coefficient for term in reaction.reactants}
    wants = {term: -term.coefficient * system.gathered(reaction, term, count) for term in taking}
    for term, want in wants.items():
        in_all = sum(more for other, more in wants.items() if other.compartment == term.compartment)
        spare = needs[term.compartment, term.stratum] + term.coefficient  # needed, and given back
        there = jnp.maximum(left[term.compartment] - spare, 0)
        allowed = jnp.where(in_all > there, there * (want / jnp.maximum(in_all, 1)), want)
        room = jnp.floor(
            system.source(reaction, term._replace(compartment=0), [allowed]) / -term.coefficient
            + 1e-9
        )
        count = _share(reaction, term.stratum, count, room)
    return count


def _share(reaction: Reaction, stratum: str | int | None, count: Array, room: Array) -> Array:
    """Counts cut so that the channels that draw on one stratum take at most `room` between them."""
    if not reaction.shape or (len(reaction.shape) == 1 and stratum == "i"):
        return jnp.minimum(count, room)
    if isinstance(stratum, int):
        before = jnp.cumsum(count.reshape(-1, count.shape[-1]), axis=0).reshape(count.shape) - count
    else:
        before = jnp.cumsum(count, axis=1 if stratum == "i" else 0) - count
    return jnp.clip(room - before, 0, count)
