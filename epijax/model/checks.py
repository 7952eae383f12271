"""Finds a model's mistakes when it is made: its names, and the shapes of its expressions."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from epijax.errors import EpijaxError, about, brief, raisable, unknown
from epijax.model import limits
from epijax.model.evaluate import Scope
from epijax.model.expression import NAME, WORDS, Node
from epijax.model.structure import Structure
from epijax.model.transition import Reaction

# These name the dimensions and columns of results.
RESERVED = WORDS | {"time", "date", "run", "transition", "statistic", "status", "chain", "draw"}


def check_names(parts: Mapping[str, Collection[Any]]) -> None:
    """Refuse names that are malformed, reserved or used twice."""
    count, most = sum(map(len, parts.values())), raisable("EPIJAX_MAX_NAMES", limits.PARTS)
    if count > most:
        raise EpijaxError(
            f"the model has {count:,} names, and the limit is {most:,}. "
            "Write groups of like compartments as strata, or set the environment variable "
            "EPIJAX_MAX_NAMES."
        )
    seen: dict[str, str] = {}
    for part, names in parts.items():
        # Nothing needs to spell these in an expression, and a data column may be "new cases".
        free = part in ("transitions", "observations", "strata")
        pattern = r"[^\s/]([^/]*[^\s/])?" if free else NAME
        for name in names:
            if not (
                isinstance(name, str)
                and len(name) <= 200
                and name.isprintable()
                and re.fullmatch(pattern, name)
            ):
                raise EpijaxError(
                    f"{part}: {brief(name)} is not a name. Use letters, digits and _, "
                    "beginning with a letter."
                )
            if name in RESERVED:
                raise EpijaxError(f"{part}: the name {name!r} is reserved. Choose another.")
            if name in seen:
                raise EpijaxError(
                    f"the name {name!r} is used twice, in {seen[name]} and in {part}. Rename one."
                )
            seen[name] = part


def check_known(tree: Node, known: Iterable[str], structure: Structure) -> None:
    """Refuse a name that the expression may not use."""
    known = list(known)
    for name in tree.names():
        if name in known:
            continue
        if name in structure.transitions or name in dict(structure.observations):
            raise EpijaxError(
                f"{name!r} cannot be used here. Only an observation may use a transition's "
                "firings, and nothing may use an observation."
            )
        raise unknown("name", name, known)


def check_initial(tree: Node, structure: Structure) -> None:
    """Refuse an initial count that rests on anything but parameters."""
    check_known(tree, _names_in_rates(structure), structure)
    if extra := sorted(structure.uses(tree) - set(structure.parameters)):
        raise EpijaxError(
            f"an initial count may use parameters only, but this uses {extra[0]!r}. "
            "For a population's size, declare N as a parameter."
        )


def _names_in_rates(structure: Structure) -> list[str]:
    names = [*structure.parameters, *structure.compartments, *structure.trees]
    return list(dict.fromkeys([*names, *dict(structure.covariates), "N", "t"]))


def check_expressions(structure: Structure, shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Check every expression's names and shapes, given the result of `Structure.shapes`."""
    known = _names_in_rates(structure)
    for name, tree in structure.definitions:
        with about(f"definitions.{name}"):
            check_known(tree, known, structure)
    structure.uses()  # finds circles among the definitions

    # Only the rank of each value matters here, so two strata stand for any number, unless an
    # expression picks a stratum by its label.
    trees = [*structure.trees.values(), *(r.rate for r in structure.reactions)]
    trees += [tree for _, law in structure.observations for tree in law.arguments]
    picks = (n.value for t in trees if isinstance(t, Node) for n in t.walk() if n.args and n.value)
    size = max([2, *(k + 1 for pick in picks for k in pick if isinstance(k, int))])
    values = {name: np.broadcast_to(1.0, (size,) * len(shape)) for name, shape in shapes.items()}
    scope = Scope(np, values, structure.trees)
    with np.errstate(all="ignore"):
        for name in structure.trees:
            with about(f"definitions.{name}"):
                scope[name]
        for reaction in structure.reactions:
            if isinstance(reaction.rate, Node):
                with about(f"transitions.{reaction.name}"):
                    check_known(reaction.rate, known, structure)
                    _check_rate(reaction, scope.rank(scope(reaction.rate)))
        for name, law in structure.observations:
            with about(f"observations.{name}"):
                for tree in law.arguments:
                    check_known(tree, [*known, *structure.transitions], structure)
                    if scope.rank(scope(tree)) == 2:
                        raise EpijaxError("a matrix cannot be observed. Add it up with sum(...).")


def _check_rate(reaction: Reaction, rank: int) -> None:
    if rank not in (0, len(reaction.shape)):
        raise EpijaxError(
            [
                "the transition is in one stratum, but its rate is not. Write S[label] in it.",
                "the rate is a matrix, but must be one number a stratum. Use C @ x, not C * x.",
                "between strata the rate must say which is meant. Write S[i] or S[j], not S.",
            ][len(reaction.shape)]
        )


def function_uses_time(
    reaction: Reaction, structure: Structure, parameters: Mapping[str, Any]
) -> bool:
    """Trace a Python rate once, to check it and to learn whether it uses `t`."""
    import jax

    assert callable(reaction.rate)
    state = dict.fromkeys(structure.compartments, np.ones(structure.shape))
    rate = reaction.rate
    try:
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(lambda *given: jax.numpy.asarray(rate(*given)))(
                state, dict(parameters), 0.0
            )
    except KeyError as error:
        raise unknown("name", error.args[0], [*structure.compartments, *parameters]) from None
    except TypeError as error:
        raise EpijaxError(
            "the rate must be a JAX function (state, parameters, t), with jnp.where in place of "
            f"if, but calling it gave: {str(error).splitlines()[0]}"
        ) from None
    if (shape := traced.out_avals[0].shape) not in ((), reaction.shape):
        raise EpijaxError(f"the rate has shape {shape}, but must have shape {reaction.shape}.")
    jaxpr = traced.jaxpr
    read = [*jaxpr.outvars, *(value for equation in jaxpr.eqns for value in equation.invars)]
    return any(value is jaxpr.invars[-1] for value in read)
