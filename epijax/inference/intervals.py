"""Confidence intervals and regions, from a normal law on the transformed scale."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from epijax.errors import EpijaxError, about, brief
from epijax.kernels.flow import entries
from epijax.model import values
from epijax.model.evaluate import Scope
from epijax.model.expression import Node
from epijax.model.overrides import changes

if TYPE_CHECKING:
    from epijax.inference.result import Fit


class Estimate(NamedTuple):
    """Arrays with the run first."""

    estimate: np.ndarray
    standard_error: np.ndarray
    low: np.ndarray
    high: np.ndarray


def radius(level: Any, dimensions: int = 1) -> float:
    """The radius of the ball that holds this share of a standard normal law."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise EpijaxError(f"level must be between 0 and 1, such as 0.95, but got {brief(level)}.")
    return float(chdtri(dimensions, 1 - level)) ** 0.5


def _error(fit: "Fit", slopes: np.ndarray) -> np.ndarray:
    """The standard errors of quantities whose slopes are (run, ..., entry)."""

    def form(matrix: np.ndarray) -> np.ndarray:
        return np.einsum("r...i,rij,r...j->r...", slopes, matrix, slopes)

    unseen = form(fit.blind) > 1e-4 * (slopes**2).sum(-1)
    return np.where(unseen, np.inf, np.sqrt(abs(form(fit.spreads))))


def estimates(fit: "Fit", level: float) -> dict[str, Estimate]:
    """The estimated parameters, and then the definitions that rest on them and not on the state."""
    space, points, z = fit.space, fit.points, radius(level)
    error = _error(fit, np.broadcast_to(np.eye(points.shape[1]), fit.spreads.shape))
    with np.errstate(all="ignore"):
        own_error = np.where(np.isinf(error), np.inf, error * space.slopes(points))
        vectors = space.values(points), own_error
        parts = [
            space.split(v)
            for v in (*vectors, *(space.values(points + s * z * error) for s in (-1, 1)))
        ]
        found = {name: Estimate(*(part[name] for part in parts)) for name in space.names}
        return found | _definitions(fit, z)


def _definitions(fit: "Fit", z: float) -> dict[str, Estimate]:
    """By the delta method, on the log scale for a definition that cannot but be positive."""
    if fit.given is None:
        return {}
    model, space, (count, size) = fit.given, fit.space, fit.points.shape
    trees, step = model.structure.trees, 1e-5
    shifts = step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    moved = space.split(space.values((fit.points[:, None] + shifts).reshape(-1, size)))
    known = {name: np.asarray(value)[..., None] for name, value in model.parameters.items()}
    known |= {name: np.moveaxis(value, 0, -1) for name, value in moved.items()}
    scope = Scope(np, known, trees, batched=True)

    def positive(node: Node) -> bool:
        if node.op != "name":
            return node.op == "exp" or (
                node.op not in ("neg", "log", "sin", "cos") and all(map(positive, node.args))
            )
        if node.value in space.names:
            return bool((space.low[space.marks([node.value])] >= 0).all())
        return positive(trees[node.value]) if node.value in trees else known[node.value].min() >= 0

    found = {}
    for name, tree in trees.items():
        uses = model.structure.uses(tree)
        if not uses <= known.keys() or uses.isdisjoint(space.names):
            continue
        around = np.moveaxis(
            scope[name].reshape(*scope[name].shape[:-1], count, len(shifts)), -2, 0
        )
        value = around[..., 0]
        error = _error(fit, (around[..., 1 : size + 1] - around[..., size + 1 :]) / (2 * step))
        logged = positive(tree) & (value > 0)
        ends = [
            np.where(logged, value * np.exp(s * error / value), value + s * error) for s in (-z, z)
        ]
        found[name] = Estimate(value, error, *ends)
    return found


def table(fit: "Fit", level: float) -> pd.DataFrame:
    """`estimates`, with a row for each entry."""
    found, strata = estimates(fit, level), fit.given.structure.labels if fit.given else ()
    labels = [x for name, e in found.items() for x in entries(name, e.low.shape[1:], strata)]
    columns = {
        field: np.hstack(
            [getattr(e, field).reshape(len(fit.points), -1) for e in found.values()]
        ).ravel()
        for field in Estimate._fields
    }
    if fit.runs is None:
        return pd.DataFrame(columns, pd.Index(labels, name="parameter"))
    index = pd.MultiIndex.from_product([fit.runs, labels], names=["run", "parameter"])
    return pd.DataFrame(columns, index).assign(converged=np.repeat(fit.successes, len(labels)))


def located(fit: "Fit", point: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Each run's estimate moved to these values, transformed, and which entries they are."""
    space, count = fit.space, len(fit.points)
    if not changes(point, "estimated parameter", space.names):
        raise EpijaxError(f"the point is empty. Give a value for {space.names[0]!r}, at least.")
    given = space.split(space.values(fit.points))
    for name, value in point.items():
        with about(name):
            value = values.finite(value)
            try:
                given[name] = np.broadcast_to(value, given[name].shape)
            except ValueError:
                raise EpijaxError(
                    f"expected shape {given[name].shape[1:]}, but got {value.shape}."
                ) from None
    vectors = np.hstack([value.reshape(count, -1) for value in given.values()])
    return space.point(vectors), space.marks(point)


def distance_to(fit: "Fit", target: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The squared Mahalanobis distance of the chosen entries from their estimates, by run."""
    gap = (target - fit.points)[:, chosen]
    spread = (fit.spreads + 1e8 * fit.blind)[:, chosen][:, :, chosen]
    usable = np.isfinite(gap).all(1) & np.isfinite(spread).all((1, 2))
    distance = np.full(len(gap), np.inf)
    solved = np.linalg.solve(spread[usable], gap[usable, :, None])[..., 0]
    distance[usable] = (gap[usable] * solved).sum(1)
    return distance


def root(covariance: Any) -> np.ndarray:
    """R with R Rᵀ equal to the covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))[..., None, :]


def ellipse(fit: "Fit", first: int, second: int, level: float) -> pd.DataFrame:
    """The edge of the region of two entries of a single fit."""
    pair = [first, second]
    spread = fit.spreads[0][np.ix_(pair, pair)]
    if first == second:
        raise EpijaxError(f"an ellipse takes two parameters, but got {fit.labels[first]!r} twice.")
    if not np.isfinite(spread).all() or fit.blind[0, pair, pair].max() > 1e-4:
        raise EpijaxError(f"this fit has no bounded region: {fit.message}")
    angle = np.linspace(0, 2 * np.pi, 201)
    points = np.tile(fit.points, (len(angle), 1))
    points[:, pair] += radius(level, 2) * np.c_[np.cos(angle), np.sin(angle)] @ root(spread).T
    return pd.DataFrame(fit.space.values(points)[:, pair], columns=[fit.labels[k] for k in pair])
