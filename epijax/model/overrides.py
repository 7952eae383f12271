"""A model's numbers for one call, with the caller's changes, which may differ by run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epijax.errors import EpijaxError, about, brief, unknown, whole_number
from epijax.model import checks, values
from epijax.model.evaluate import Scope
from epijax.model.expression import Node, parse

if TYPE_CHECKING:
    from epijax.model.model import Model


@dataclass(frozen=True)
class PerRun:
    """Values with the run as their first axis."""

    values: Any


def per_run(values: Any) -> PerRun:
    """Mark a parameter or an initial count as differing by run, along the first axis.

    Examples:
        >>> import epijax as ej
        >>> sweep = {"beta": ej.per_run([0.3, 0.4, 0.5])}
        >>> ej.simulate(ej.load_model("sir"), [0, 50], parameters=sweep).sizes["run"]
        3
    """
    return PerRun(values)


class Numbers(NamedTuple):
    """Arrays whose last axis is the run: of length `runs`, or 1 where all runs share a value."""

    parameters: dict[str, np.ndarray]
    initial: tuple[np.ndarray, ...]  # by compartment, each (*structure.shape, runs or 1)
    runs: int
    varying: tuple[str, ...]  # the parameters and compartments that were given by run


def resolve(
    model: "Model",
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    runs: int = 1,
    whole: bool = False,
) -> Numbers:
    """Check the caller's changes and merge them in. `whole` is for engines that count people."""
    structure, runs = model.structure, whole_number(runs, "runs")
    lengths: dict[str, int] = {}

    def read(name: str, given: Any, counts: bool = False) -> np.ndarray:
        array, varies = _with_run_axis(given, structure.labels, counts)
        if varies:
            lengths[name] = array.shape[-1]
        return array

    merged = {name: np.asarray(value)[..., None] for name, value in model.parameters.items()}
    reshaped = False
    for name, given in changes(parameters, "parameter", model.parameters).items():
        with about(f"parameters.{name}"):
            array, shape = read(name, given), merged[name].shape[:-1]
        if array.ndim == 1:
            array = np.broadcast_to(array, (*shape, len(array)))
        reshaped |= array.shape[:-1] != shape
        merged[name] = array
    if reshaped:
        shapes = structure.shapes(merged, model.covariates, batched=True)
        checks.check_expressions(structure, shapes)

    counts: dict[str, Any] = {
        name: np.asarray(model.initial.get(name, 0.0))[..., None] for name in model.compartments
    }
    counts |= model.initial_trees
    for name, given in changes(initial, "compartment", model.compartments).items():
        with about(f"initial.{name}"):
            if isinstance(given, str) and not values.is_file(given):
                counts[name] = parse(given, structure.labels)
                checks.check_initial(counts[name], structure)
            else:
                counts[name] = read(name, given, counts=True)

    asked = {"runs": runs} if runs > 1 else {}
    if len({*lengths.values(), *asked.values()}) > 1:
        sizes = ", ".join(f"{name} gives {size:,}" for name, size in (asked | lengths).items())
        raise EpijaxError(f"the number of runs is unclear: {sizes}. Make them agree.")
    scope = Scope(np, merged, structure.trees, batched=True)
    state = []
    for name, count in counts.items():
        with about(f"initial.{name}"):
            array = _initial_count(count, scope, whole)
        state.append(np.broadcast_to(array, (*structure.shape, array.shape[-1])))
    return Numbers(merged, tuple(state), max([runs, *lengths.values()]), tuple(lengths))


def changes(given: Any, kind: str, known: Any) -> Mapping[str, Any]:
    """A dict of changes, checked to hold only known names."""
    if given is not None and not isinstance(given, Mapping):
        raise EpijaxError(f"expected a dict of {kind}s and their values, but got {brief(given)}.")
    for name in given or ():
        if name not in known:
            raise unknown(kind, name, known)
    return given or {}


def _with_run_axis(given: Any, labels: tuple[str, ...], counts: bool) -> tuple[np.ndarray, bool]:
    if "run" in getattr(given, "dims", ()):
        array = values.finite(values.in_label_order(given.transpose("run", ...), labels))
    elif isinstance(given, PerRun):
        array = values.finite(given.values)
    elif labels or (array := values.finite(given)).ndim != 1:
        return values.by_stratum(given, labels, counts=counts)[..., None], False
    if array.ndim == 0 or not len(array):
        raise EpijaxError(f"expected a value for each run, but got {brief(array.tolist())}.")
    values.check_shape(array.shape[1:], labels, counts=counts)
    return np.moveaxis(array, 0, -1), True


def _initial_count(count: Node | np.ndarray, scope: Scope, whole: bool) -> np.ndarray:
    if isinstance(count, Node):
        with np.errstate(all="ignore"):
            array = np.atleast_1d(scope(count)).astype(float)
        if array.ndim > 2:
            raise EpijaxError("the expression gives a matrix, but must give one count a stratum.")
        # Rounding may leave it just below 0, as in N - 0.1*N - 0.9*N.
        array = np.where((array < 0) & (array > -1e-6), 0, array)
        values.check_counts(array)
        return np.rint(array) if whole else array
    values.check_counts(count)
    if not whole:
        return count
    rounded = np.rint(count)
    if len(wrong := count[np.abs(count - rounded) > 1e-9 + 1e-14 * count]):
        raise EpijaxError(
            f"this engine counts individuals, but got {wrong[0]:.12g}. Give a whole number, "
            "or an expression in quotes, which is rounded."
        )
    return rounded
