"""Profile likelihoods by iterated filtering."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epijax.inference.intervals import radius
from epijax.inference.profile import table_of, targets_of
from epijax.inference.result import Fit

if TYPE_CHECKING:
    from epijax.inference.iterated_filtering import Search


def profile(
    fit: Fit, search: "Search", k: int, values: Iterable[float] | None, level: float
) -> pd.DataFrame:
    """The profile of the k-th entry. The interval is read from a cubic through its noisy top."""
    space, centre, z = fit.space, fit.points[0], radius(level)
    spread = np.nan_to_num(fit.spreads[0]) + 0.25 * fit.blind[0] + 1e-4 * np.eye(len(centre))
    targets = centre[k] + np.sqrt(spread[k, k]) * np.linspace(-z - 1.5, z + 1.5, 11)
    if values is not None:
        targets = targets_of(fit, k, values)
    points = centre + np.outer(targets - centre[k], spread[k] / spread[k, k])
    free = np.arange(len(centre)) != k
    heights, errors = search.judge(fit.member, points, [6, k])
    if free.any():

        def climb(n: int) -> np.ndarray:
            return search.climb(fit.member, points[n], free, [7, k, n])[0][-1]

        ends = np.array(search.each(climb, len(points), "profiling"))
        climbed, their_errors = search.judge(fit.member, ends, [8, k])
        better = climbed > heights
        points[better], heights[better], errors[better] = (
            ends[better],
            climbed[better],
            their_errors[better],
        )

    interval = np.full(2, np.nan)  # where the values stop short of an end
    if (top := heights > heights.max() - z**2 / 2 - 5).sum() >= 5:
        grid = np.linspace(targets[top][0], targets[top][-1], 2001)
        curve = np.polynomial.Polynomial.fit(targets[top], heights[top], 3)(grid)
        inside = np.flatnonzero(curve >= curve.max() - z**2 / 2)[[0, -1]]
        found = space.values(grid[inside, None])[:, k]
        interval = np.where(inside == [0, len(grid) - 1], np.nan, found)
    table = table_of(fit, k, points, heights, interval.tolist(), level)
    table["monte_carlo_error"] = errors
    return table
