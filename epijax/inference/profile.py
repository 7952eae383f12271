"""Profile likelihoods."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from epijax.ensemble.blocks import front_door
from epijax.errors import EpijaxError, about
from epijax.inference.intervals import radius
from epijax.inference.lbfgs import GROUP, descend
from epijax.inference.result import Fit
from epijax.inference.surface import Surface
from epijax.model.values import finite

_STEP = 0.3  # in the signed root of the likelihood ratio, which is about standard errors
_MOST = 40  # points on each side


def _surface(fit: Fit) -> Surface:
    if fit.problem is None:
        raise EpijaxError(
            "this fit has no smooth likelihood to search along. Use its normal intervals and "
            "regions, as in fit.interval()."
        )
    if fit.method == "least_squares":
        raise EpijaxError(
            f"method {fit.method!r} has no smooth likelihood to profile. Use another method."
        )
    return Surface(fit.problem, fit.space)


def ratio_to(fit: Fit, target: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """By run, twice the fall of the log-likelihood when the chosen entries are held at a target."""
    surface, count = _surface(fit), len(target)
    runs = np.arange(count) + fit.member
    usable, fall = np.flatnonzero(np.isfinite(target).all(1)), np.full(count, np.inf)
    with front_door():
        for first in range(0, len(usable), GROUP):
            lanes = usable[first : first + GROUP]
            free = np.tile(~chosen, (len(lanes), 1))
            _, there = descend(surface, target[lanes], runs[lanes], free, 200)
            fall[lanes] = fit.maxima[lanes] + there.value
    return 2 * fall


def profile(fit: Fit, k: int, values: Iterable[float] | None, level: float) -> pd.DataFrame:
    """The profile of a single fit's k-th entry: at these values, or out past its interval."""
    space, surface, z = fit.space, _surface(fit), radius(level)
    centre, free = fit.points[0], (np.arange(len(fit.labels)) != k)[None]

    def best(near: np.ndarray, at: float) -> tuple[np.ndarray, float]:
        start = np.where(free, near, at)
        point, there = descend(surface, start, np.array([fit.member]), free, 200)
        return point[0], -there.value[0]

    def walk(sign: int, targets: np.ndarray | None) -> list[tuple[np.ndarray, float]]:
        """Outwards from the estimate, each search starting where the last one ended."""
        rows, seen = [(centre, fit.log_likelihood)], fit.blind[0, k, k] < 1e-4
        for at in () if targets is None else sorted(targets, key=lambda at: sign * at):
            rows.append(best(rows[-1][0], at))
        step = _STEP * np.nan_to_num(fit.spreads[0, k, k] ** 0.5, nan=0.1) if seen else 0.5
        height = 0.0
        while targets is None and height < z + 1 and len(rows) <= _MOST:
            rows.append(best(rows[-1][0], rows[-1][0][k] + sign * min(step, 1)))
            before, height = height, np.sqrt(2 * max(fit.log_likelihood - rows[-1][1], 0))
            step *= np.clip(_STEP / max(height - before, 1e-9), 0.5, 1.5)
        return rows[1:]

    sides: list[np.ndarray | None] = [None, None]
    if values is not None:
        targets = targets_of(fit, k, values)
        sides = [targets[targets < centre[k]], targets[targets >= centre[k]]]
    with front_door():
        left, right = walk(-1, sides[0]), walk(1, sides[1])

    ends = []
    for rows, bound in ((left, space.low[k]), (right, space.high[k])):
        at = np.array([centre[k], *(point[k] for point, _ in rows)])
        heights = np.sqrt(
            2 * np.clip([0, *(fit.log_likelihood - value for _, value in rows)], 0, 1e9)
        )
        if (past := (heights >= z).argmax()) > 0:
            end = np.interp(z, heights[past - 1 : past + 1], at[past - 1 : past + 1])
            ends.append(float(space.values(np.array([end]))[k]))
        else:  # the user's values may just stop short
            ends.append(float(bound) if values is None else np.nan)
    rows = [*left[::-1], *([(centre, fit.log_likelihood)] if values is None else []), *right]
    points, log_likelihoods = map(np.array, zip(*rows, strict=True))
    return table_of(fit, k, points, log_likelihoods, ends, level)


def targets_of(fit: Fit, k: int, values: Iterable[float]) -> np.ndarray:
    """The user's values of the k-th entry, checked, sorted and transformed."""
    space = fit.space
    with about("values"):
        targets = space.point(np.unique(finite(values))[:, None])[:, k]
    if not len(targets) or not np.isfinite(targets).all():
        raise EpijaxError(
            f"the values of {fit.labels[k]!r} must lie inside its bounds, "
            f"({space.low[k]:g}, {space.high[k]:g})."
        )
    return targets


def table_of(
    fit: Fit, k: int, points: np.ndarray, heights: np.ndarray, ends: list[float], level: float
) -> pd.DataFrame:
    """A profile as `Fit.profile` gives it, from its points and their log-likelihoods."""
    table = pd.DataFrame(fit.space.values(points), columns=fit.labels)
    table.insert(0, fit.labels[k], table.pop(fit.labels[k]))
    table.insert(1, "log_likelihood", heights, allow_duplicates=True)
    table.attrs = {"interval": tuple(ends), "level": level, "maximum": fit.log_likelihood}
    return table
