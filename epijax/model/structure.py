"""The part of a model that holds no numbers, and on which compiled code is keyed."""

import graphlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from epijax.errors import EpijaxError, about, listing
from epijax.model import limits
from epijax.model.expression import Node, too_deep
from epijax.model.laws import Law
from epijax.model.transition import Reaction
from epijax.model.values import Covariate


@dataclass(frozen=True)
class Structure:
    """Compartments, parsed transitions, definitions and observations. Hashable."""

    compartments: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    definitions: tuple[tuple[str, Node], ...]
    observations: tuple[tuple[str, Law], ...]
    parameters: tuple[str, ...]
    covariates: tuple[tuple[str, str], ...]  # with each one's interpolation
    stratum: str | None
    labels: tuple[str, ...]
    timed_functions: frozenset[str] = frozenset()  # transitions whose Python rate uses t

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:  # jit asks for it at every call
        return hash(tuple(getattr(self, field.name) for field in fields(self)))

    def __getstate__(self) -> dict[str, Any]:  # a string's hash differs between processes
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one compartment."""
        return (len(self.labels),) if self.labels else ()

    @cached_property
    def trees(self) -> Mapping[str, Node]:
        """The definitions by name."""
        return dict(self.definitions)

    @cached_property
    def transitions(self) -> tuple[str, ...]:
        """The transitions' names."""
        return tuple(reaction.name for reaction in self.reactions)

    @property
    def size(self) -> int:
        """The number of counts in a state."""
        return len(self.compartments) * math.prod(self.shape)

    @cached_property
    def channels(self) -> int:
        """The number of different events: each transition's, in each stratum or pair of them."""
        return sum(math.prod(reaction.shape) for reaction in self.reactions)

    @cached_property
    def total_is_implied(self) -> bool:
        """Whether `N` means the current total, the model having no `N` of its own."""
        return "N" not in {
            *self.compartments,
            *self.parameters,
            *self.trees,
            *dict(self.covariates),
        }

    def shapes(
        self,
        parameters: Mapping[str, Any],
        covariates: Mapping[str, Covariate],
        *,
        batched: bool = False,
    ) -> dict[str, tuple[int, ...]]:
        """The shape in one run of all that an expression may name, but for the definitions.

        With `batched`, the parameters have a last axis of runs.
        """
        end = -1 if batched else None
        return {
            **{reaction.name: reaction.shape for reaction in self.reactions},
            **({"N": self.shape} if self.total_is_implied else {}),
            **dict.fromkeys(self.compartments, self.shape),
            **{name: np.shape(value)[:end] for name, value in parameters.items()},
            **{name: table.values.shape[1:] for name, table in covariates.items()},
            "t": (),
        }

    @cached_property
    def _sources(self) -> dict[str, frozenset[str]]:
        """For each definition, the names other than definitions that it rests on."""
        graph = {name: self.trees.keys() & tree.names() for name, tree in self.definitions}
        try:
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            raise EpijaxError(
                f"definitions go round in a circle: {listing(error.args[1])}. Break the circle."
            ) from None
        sources: dict[str, frozenset[str]] = {}
        depths: dict[str, int] = {}

        def depth(node: Node) -> int:
            below = depths.get(node.value, 0) if node.op == "name" else 0
            return 1 + max(map(depth, node.args), default=below)

        for name in order:
            used = self.trees[name].names()
            sources[name] = frozenset().union(*(sources.get(word, {word}) for word in used))
            depths[name] = depth(self.trees[name])
            if depths[name] > limits.EXPRESSION_DEPTH:
                with about(f"definitions.{name}, with those that it uses"):
                    raise too_deep()
        return sources

    def uses(self, *trees: Node) -> frozenset[str]:
        """The names that these expressions rest on, looking through definitions."""
        sources = self._sources
        names: Iterable[str] = (name for tree in trees for name in tree.names())
        return frozenset().union(*(sources.get(name, {name}) for name in names))

    def uses_time(self, tree: Node) -> bool:
        """Whether the expression uses `t` or a covariate."""
        return not self.uses(tree).isdisjoint({"t", *dict(self.covariates)})

    def uses_state(self, tree: Node) -> bool:
        """Whether the expression uses a compartment or their total."""
        total = ["N"] if self.total_is_implied else []
        return not self.uses(tree).isdisjoint({*self.compartments, *total})

    def is_timed(self, reaction: Reaction) -> bool:
        """Whether this transition's rate changes between events."""
        if isinstance(reaction.rate, Node):
            return self.uses_time(reaction.rate)
        return reaction.name in self.timed_functions

    @cached_property
    def time_varying(self) -> bool:
        """Whether any rate changes between events."""
        return any(map(self.is_timed, self.reactions))

    @cached_property
    def closed(self) -> bool:
        """Whether every transition leaves each stratum's total as it is."""
        return all(
            sum(term.coefficient for term in net if term.stratum == stratum) == 0
            for net in (reaction.net() for reaction in self.reactions)
            for stratum in {term.stratum for term in net}
        )

    def counted(self, observations: Iterable[str] | None = None) -> tuple[str, ...]:
        """The transitions whose firings these observations use; by default, any observation."""
        laws = dict(self.observations)
        chosen = laws if observations is None else observations
        used = self.uses(*(tree for name in chosen for tree in laws[name].arguments))
        return tuple(name for name in self.transitions if name in used)
