"""The one description of an epidemic, from which every engine and estimator works."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np

from epijax.errors import EpijaxError, about, brief, unknown
from epijax.model import display, parts
from epijax.model.clock import Clock
from epijax.model.expression import Node
from epijax.model.overrides import resolve
from epijax.model.structure import Structure
from epijax.model.transition import Transition
from epijax.model.values import Covariate

TABLES = (
    "strata",
    "transitions",
    "parameters",
    "initial",
    "definitions",
    "covariates",
    "observations",
    "priors",
)
KEYS = ("description", "compartments", "start", *TABLES)


class Model:
    """Compartments and the transitions between them. Immutable; see docs/models.md.

    Args:
        compartments: Their names.
        transitions: Name to `"reactants -> products : total rate"`, or to a `Transition`.
        parameters: Name to a number or, with strata, a vector, a matrix or a CSV file's path.
        initial: Compartment to a count, or to an expression in parameters. The rest start at 0.
        definitions: Name to an expression, usable in rates and recordable.
        covariates: Name to a table of `times`, `values` and `interpolation`.
        strata: One name, with its labels. Every compartment becomes a vector.
        observations: Name to a law, such as `"poisson(rho * infection)"`.
        priors: Parameter to a law, such as `"gamma(2, 4)"`, or to a numpyro distribution.
        start: The time or date at which `initial` holds.
        description: A line for people to read.

    Examples:
        >>> sir = Model(
        ...     compartments=["S", "I", "R"],
        ...     transitions={
        ...         "infection": "S -> I : beta * S * I / N",
        ...         "recovery": "I -> R : I / d",
        ...     },
        ...     parameters={"beta": 1.7, "d": 2},
        ...     initial={"S": 762, "I": 1},
        ... )
        >>> dict(sir.replace(parameters={"beta": 2}).parameters)
        {'beta': 2.0, 'd': 2.0}
    """

    description: str
    compartments: tuple[str, ...]
    start: float | str
    strata: Mapping[str, tuple[str, ...]]
    transitions: Mapping[str, str | Transition]
    parameters: Mapping[str, Any]
    initial: Mapping[str, Any]
    definitions: Mapping[str, str]
    covariates: Mapping[str, Covariate]
    observations: Mapping[str, str]
    priors: Mapping[str, Any]
    # What the engines work from. These three are not part of the public interface.
    structure: Structure
    clock: Clock
    initial_trees: Mapping[str, Node]

    def __init__(
        self,
        compartments: Iterable[str],
        transitions: Mapping[str, str | Transition],
        *,
        parameters: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        definitions: Mapping[str, str | float] | None = None,
        covariates: Mapping[str, Any] | None = None,
        strata: Mapping[str, Iterable[Any]] | None = None,
        observations: Mapping[str, str] | None = None,
        priors: Mapping[str, Any] | None = None,
        start: Any = 0,
        description: str = "",
    ):
        if not isinstance(description, str):
            raise EpijaxError(f"description: expected text, but got {brief(description)}.")
        names, clock, tables = parts.read(
            compartments,
            start,
            strata=strata,
            transitions=transitions,
            parameters=parameters,
            initial=initial,
            definitions=definitions,
            covariates=covariates,
            observations=observations,
            priors=priors,
        )
        structure = parts.parse_structure(names, tables)
        vars(self).update(
            {part: MappingProxyType(table) for part, table in tables.items()},
            description=description,
            compartments=names,
            start=clock.spelled(),
            clock=clock,
            structure=structure,
            initial_trees=parts.parse_initial(tables["initial"], structure),
        )
        resolve(self)  # an initial expression may come out negative

    def replace(self, **changes: Any) -> "Model":
        """A changed copy. Dictionaries are merged, and an entry set to None is removed."""
        arguments = self._arguments()
        for key, change in changes.items():
            if key not in KEYS:
                raise unknown("part of a model", key, KEYS)
            if key in TABLES:
                merged = arguments[key] | parts.each(key, change)
                change = {name: value for name, value in merged.items() if value is not None}
            arguments[key] = change
        origin = self.clock.origin
        if "start" in changes and origin is not None:
            # Covariates stay on their dates when time comes to be counted from another.
            with about("start"):
                moved = Clock.starting(changes["start"]).origin is not None
            for name, table in self.covariates.items():
                if moved and name not in (changes.get("covariates") or ()):
                    dates = self.clock.dates(table.times)
                    arguments["covariates"][name]["times"] = dates
        changed = Model(**arguments)
        # A misspelt parameter would otherwise be added, and change nothing.
        if changes.keys() <= {"parameters", "initial", "start", "priors"}:
            used = changed.structure.uses(*changed.initial_trees.values())
            for name in changed.parameters.keys() - self.parameters.keys() - used - {"N"}:
                near = unknown("parameter", name, self.parameters)
                if "Did you mean" in str(near):
                    raise near
        return changed

    def to_toml(self) -> str:
        """The model as the text of a file that `load_model` reads."""
        return self._toml

    @cached_property
    def _toml(self) -> str:
        from epijax.model.files import to_toml

        return to_toml(self._arguments())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a TOML file."""
        from epijax.data.write import whole_file

        text = self.to_toml()
        with whole_file(path) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def _arguments(self) -> dict[str, Any]:
        arguments = {key: getattr(self, key) for key in KEYS}
        arguments |= {key: dict(arguments[key]) for key in TABLES}
        arguments["covariates"] = {name: c._asdict() for name, c in self.covariates.items()}
        return arguments

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(
            "a model cannot be changed. Use model.replace(...) for a changed copy."
        )

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Model, **self._arguments()), ()

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Model)
            and self.structure == other.structure
            and _same(self._arguments(), other._arguments())
        )

    def __hash__(self) -> int:
        return hash(self.structure)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


def check_model(model: object) -> Model:
    """The argument, if it is a model."""
    if not isinstance(model, Model):
        raise EpijaxError(
            f"expected an ej.Model, but got {brief(model)}. "
            "For a file or a catalogue name, use ej.load_model(...)."
        )
    return model


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    return bool(a == b)
