"""Reads the arguments of `Model` into checked tables, and parses those into a structure."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from epijax.errors import EpijaxError, about, brief, raisable, unknown
from epijax.model import checks, limits
from epijax.model.clock import Clock
from epijax.model.expression import Node, parse
from epijax.model.laws import parse_observation, parse_prior
from epijax.model.structure import Structure
from epijax.model.transition import Transition, parse_transition
from epijax.model.values import by_stratum, is_file, read_covariate

Tables = dict[str, dict[str, Any]]  # by part of a model, and then by name


def read(compartments: Any, start: Any, **given: Any) -> tuple[tuple[str, ...], Clock, Tables]:
    """The compartments, the clock, and a new dict for each of the `given` tables."""
    with about("compartments"):
        names = _sequence(compartments)
    with about("start"):
        clock = Clock.starting(start)
    strata = each("strata", given["strata"], _labels)
    if len(strata) > 1:
        raise EpijaxError(
            "strata: a model has one dimension of strata. Cross the two into one list of "
            "labels, such as 'north child'."
        )
    labels = next(iter(strata.values()), ())
    readers: dict[str, Callable[[Any], Any]] = {
        "transitions": _plain_transition,
        "parameters": partial(_number, labels=labels),
        "definitions": _text,
        "covariates": partial(read_covariate, clock=clock, labels=labels),
    }
    tables = {part: each(part, given[part], reader) for part, reader in readers.items()}
    tables |= {"observations": each("observations", given["observations"]), "strata": strata}
    checks.check_names({"compartments": names, **tables})
    if not tables["transitions"]:
        raise EpijaxError("transitions: there are none. Add one, such as 'I -> R : gamma * I'.")
    tables["initial"] = each("initial", given["initial"], partial(_count, labels=labels))
    tables["priors"] = each("priors", given["priors"])
    each("priors", given["priors"], parse_prior)
    for part, kind, known in (
        ("initial", "compartment", names),
        ("priors", "parameter", tables["parameters"]),
    ):
        for name in tables[part]:
            if name not in known:
                with about(part):
                    raise unknown(kind, name, known)
    return names, clock, tables


def parse_structure(compartments: tuple[str, ...], tables: Tables) -> Structure:
    """The structure of a model with these tables, with every expression checked."""
    stratum, labels = next(iter(tables["strata"].items()), (None, ()))
    parameters, covariates = tables["parameters"], tables["covariates"]
    reactions = []
    for name, given in tables["transitions"].items():
        with about(f"transitions.{name}"):
            reactions.append(parse_transition(name, given, compartments, labels))
    laws = each("observations", tables["observations"], partial(parse_observation, labels=labels))
    structure = Structure(
        compartments,
        tuple(reactions),
        tuple(each("definitions", tables["definitions"], partial(parse, labels=labels)).items()),
        tuple(laws.items()),
        tuple(parameters),
        tuple((name, table.interpolation) for name, table in covariates.items()),
        stratum,
        labels,
    )
    checks.check_expressions(structure, structure.shapes(parameters, covariates))
    functions = {reaction.name: reaction for reaction in reactions if callable(reaction.rate)}
    timed = each(
        "transitions",
        functions,
        lambda reaction: checks.function_uses_time(reaction, structure, parameters),
    )
    return dataclasses.replace(structure, timed_functions=frozenset(filter(timed.get, timed)))


def parse_initial(initial: Mapping[str, Any], structure: Structure) -> dict[str, Node]:
    """The trees of the initial counts that are expressions."""
    trees = {}
    for name, given in initial.items():
        if isinstance(given, str):
            with about(f"initial.{name}"):
                trees[name] = parse(given, structure.labels)
                checks.check_initial(trees[name], structure)
    return trees


def each(part: str, table: Any, read: Callable[[Any], Any] = lambda x: x) -> dict[Any, Any]:
    """Read each entry of one part of a model, naming its key in any error."""
    if table is not None and not isinstance(table, Mapping):
        raise EpijaxError(f"{part}: expected a table of names and values, but got {brief(table)}.")
    result = {}
    for name, given in (table or {}).items():
        with about(f"{part}.{str(name)[:200]}"):
            result[name] = read(given)
    return result


def _sequence(given: Any) -> tuple[Any, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping | set | frozenset):
        items = tuple(str(item) if isinstance(item, str) else item for item in given)
        if items:
            return items
    raise EpijaxError(f"expected a list of names, such as ['a', 'b'], but got {brief(given)}.")


def _labels(given: Any) -> tuple[str, ...]:
    labels = tuple(map(str, _sequence(given)))
    if len(labels) > (most := raisable("EPIJAX_MAX_STRATA", limits.STRATA)):
        raise EpijaxError(
            f"there are {len(labels):,} labels, and the limit is {most:,}. To raise it, set the "
            "environment variable EPIJAX_MAX_STRATA."
        )
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise EpijaxError(f"the label {brief(twice)} is used twice. Rename one.")
    return labels


def _plain_transition(given: Any) -> Any:
    return str(given) if isinstance(given, Transition) and isinstance(given.rate, str) else given


def _text(given: Any) -> Any:
    return str(given) if isinstance(given, int | float) else given


def _number(given: Any, labels: tuple[str, ...], counts: bool = False) -> float | np.ndarray:
    if isinstance(given, str) and not (labels and is_file(given)):
        raise EpijaxError(
            f"expected a number, but got the text {brief(given)}. "
            "Drop the quotes, or put an expression under definitions."
        )
    values = by_stratum(given, labels, counts=counts)
    return values if values.ndim else float(values)


def _count(given: Any, labels: tuple[str, ...]) -> Any:
    if isinstance(given, str) and not is_file(given):
        return given
    return _number(given, labels, counts=True)
