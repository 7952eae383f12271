"""The diffusion approximation by Euler and Maruyama's steps, one Brownian motion a channel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from epijax.kernels import lanes, samplers
from epijax.kernels.engine import Engine, Lane, checked_total, fail, landed, step_key
from epijax.kernels.numerics import precision
from epijax.kernels.system import Arrays, flatten, unflatten
from epijax.model.evaluate import safe_sqrt


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diffusion(Engine):
    """Steps no longer than `setting`. Counts are real, never negative, and conserved."""

    lanes: ClassVar[int] = 512
    whole: ClassVar[bool] = False

    def rates(self, lane: Lane, t: Any = None, state: Arrays = ()) -> Arrays:
        system, state = self.of(lane), state or self.state(lane)
        rates = system.smooth_rates(state, lane.t if t is None else t, lane.known)
        # A rate such as P * (P - 1) dips below 0 between whole numbers at which it cannot fire.
        return tuple(
            jnp.where(system.possible(reaction, state) | ~(rate < 0), rate, 0)
            for reaction, rate in zip(system.structure.reactions, rates, strict=True)
        )

    def burst(self, lane: Lane, stop: Array) -> Lane:
        rates, (h, t) = self.rates(lane), self.next_step(lane, stop)
        rate, active = checked_total(rates), lane.horizon <= stop
        moves = active & (rate >= 0)
        means = flatten(rates, batched=True) * jnp.where(moves, h, 0)
        flows = means + safe_sqrt(jnp, means) * samplers.normal(step_key(lane), means.shape)
        shapes = [reaction.shape for reaction in self.system.structure.reactions]
        moved = self.fire(
            lane, self._affordable(self.state(lane), unflatten(flows, shapes)), t > lane.t
        )
        size = self.system.structure.size
        # What rounding leaves of an emptied compartment would be revived by the root in the noise.
        emptied = moved.counts <= 16 * precision().eps * lane.counts
        emptied &= (jnp.arange(len(moved.counts))[:, None] < size) & (lane.counts > 0)
        moved = landed(moved._replace(counts=jnp.where(emptied, 0, moved.counts)), t, stop)
        if not self.system.structure.time_varying:
            moved = moved._replace(horizon=jnp.where(rate == 0, jnp.inf, moved.horizon))
        return self.within_limits(fail(lanes.choose(moves, moved, lane), active & ~moves, 0))

    def _affordable(self, state: Arrays, flows: Sequence[Array]) -> list[Array]:
        """Flows scaled down where together they would take more than a compartment holds.

        Noise can run a flow backwards, and it then takes from its products.
        """
        system, pairs = self.system, list(zip(self.system.structure.reactions, flows, strict=True))
        taken = [jnp.zeros_like(count) for count in state]
        for reaction, flow in pairs:
            for term in reaction.net():
                drain = jnp.maximum(-term.coefficient * flow, 0)
                taken[term.compartment] += system.gathered(reaction, term, drain)
        shares = [
            jnp.where(need > count, count / jnp.where(need > count, need, 1), 1)
            for count, need in zip(state, taken, strict=True)
        ]
        scaled = []
        for reaction, flow in pairs:
            share = jnp.ones_like(flow)
            for term in reaction.net():
                own = system.source(reaction, term, shares)
                share = jnp.where((term.coefficient * flow < 0) & (own < share), own, share)
            scaled.append(flow * share)
        return scaled
