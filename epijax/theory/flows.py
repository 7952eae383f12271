"""A model's rates and their slopes as NumPy arrays, with compartments and strata side by side."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from epijax.ensemble.blocks import front_door
from epijax.errors import EpijaxError, brief, unknown
from epijax.kernels.system import System, flatten, jump_matrix, unflatten
from epijax.model.model import Model
from epijax.model.overrides import resolve

# A slope at exactly 0 would depend on how a rate such as max(I, 0) breaks its tie.
TRACE = 1e-40


@jax.jit
def _rates_and_slopes(system: System, state: Any, t: Any) -> tuple[Any, Any]:
    shapes = [system.structure.shape] * len(system.structure.compartments)

    def rates(x: Any) -> tuple[Any, Any]:
        values = flatten(system.smooth_rates(unflatten(x, shapes), t))
        return values, values

    return jax.jacfwd(rates, has_aux=True)(state)[::-1]


class Flows:
    """The model frozen at one time. A channel is one transition in one stratum or pair of them."""

    def __init__(self, model: Model, parameters: Mapping[str, Any] | None, time: Any) -> None:
        if not isinstance(model, Model):
            raise EpijaxError(
                f"expected a Model, such as ej.load_model('seir'), but got {brief(model)}."
            )
        numbers = resolve(model, parameters)
        if numbers.runs > 1:
            raise EpijaxError("parameters must have one value each here, not one a run. Loop.")
        self.model, self.size = model, math.prod(model.structure.shape)
        self.parameters = {name: value[..., 0] for name, value in numbers.parameters.items()}
        self.initial = np.concatenate([count.ravel() for count in numbers.initial])
        self.time = model.clock.start if time is None else model.clock.outputs([time], "time")[0]
        with front_door():
            self.system = System.of(model, self.parameters)
        self.jumps = jump_matrix(model.structure)  # (state, channel)
        self.net = self.by_compartment(self.jumps)
        widths = [math.prod(reaction.shape) for reaction in model.structure.reactions]
        self.transition = np.repeat(model.structure.transitions, widths)  # each channel's name

    def __call__(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates (channel,) and their slopes (channel, state)."""
        with front_door():
            rates, slopes = _rates_and_slopes(self.system, state, np.float64(self.time))
        return np.asarray(rates), np.asarray(slopes)

    def by_compartment(self, array: np.ndarray) -> np.ndarray:
        """An array (state, ...) summed over strata."""
        return array.reshape(-1, self.size, *array.shape[1:]).sum(1)

    def spread(self, chosen: np.ndarray) -> np.ndarray:
        """A value for each compartment, repeated over its strata."""
        return np.repeat(chosen, self.size)

    def names(self, chosen: np.ndarray) -> list[str]:
        """The compartments that a mask chooses."""
        return [self.model.compartments[k] for k in np.flatnonzero(chosen)]

    def mask(self, names: Any) -> np.ndarray:
        """Which compartments are among the names."""
        given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else [*names]
        for name in given:
            if not isinstance(name, str) or name not in self.model.compartments:
                raise unknown("compartment", name, self.model.compartments)
        if not given:
            raise EpijaxError("infected is empty. Name the compartments, as in ['E', 'I'].")
        return np.isin(self.model.compartments, given)


def reached(edges: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The start and all that follows it, where `edges[i, j]` leads from i to j."""
    while True:
        more = start | edges[start].any(0)
        if np.array_equal(more, start):
            return more
        start = more
