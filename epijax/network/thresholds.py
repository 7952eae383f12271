"""The start and the end of an SIR epidemic on a large configuration graph.

Ψ is the generating function of the degree law. The fixed points are solved for their distance
from 1, which stays accurate just above the threshold.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

from epijax.errors import EpijaxError
from epijax.network.checks import number
from epijax.network.degrees import checked_law


def excess_degree(pmf: Any) -> float:
    """E[D(D − 1)] / E[D]: the other edges of a node that was reached along an edge.

    A configuration graph has a giant component when this exceeds 1.

    Examples:
        >>> excess_degree([0, 0, 0, 1])
        2.0
    """
    onward = _onward(checked_law(pmf))
    return float(onward @ np.arange(len(onward)))


def giant_component(pmf: Any) -> float:
    """The share of nodes in the giant component; 0 unless `excess_degree(pmf)` exceeds 1.

    Examples:
        >>> round(giant_component([0, 0.5, 0, 0.5]), 4)
        0.8148
    """
    return final_size(pmf, 1, 0)


def reproduction_number(pmf: Any, beta: float, gamma: float) -> float:
    """R0 = β / (β + γ) · E[D(D − 1)] / E[D], where `pmf[k]` is the share of degree k.

    Examples:
        >>> reproduction_number([0, 0, 0, 1], beta=3, gamma=1)
        1.5
    """
    return _transmissibility(beta, gamma) * excess_degree(pmf)


def final_size(pmf: Any, beta: float, gamma: float, *, rho: float = 0) -> float:
    """The share ever infected, the first cases (a share `rho`) included.

    With `rho=0` it is the size of a major outbreak, given that there is one.

    Examples:
        >>> round(final_size([0, 0, 0, 1], beta=3, gamma=1), 4)
        0.963
    """
    law, rho = checked_law(pmf), number(rho, "rho", most=1)
    chance, onward = _transmissibility(beta, gamma), _onward(law)
    if rho == 0 and reproduction_number(law, beta, gamma) <= 1:
        return 0.0
    crossed = _fixed_point(lambda x: chance * (rho + (1 - rho) * _reached(onward, x)))
    return rho + (1 - rho) * _reached(law, crossed)


def outbreak_probability(pmf: Any, beta: float, gamma: float) -> float:
    """The chance that one first case, chosen uniformly, starts a major outbreak.

    A case's edges share its infectious period, so this is below the final size.

    Examples:
        >>> round(outbreak_probability([0, 0, 0, 1], beta=3, gamma=1), 4)
        0.8556
    """
    law = checked_law(pmf)
    if reproduction_number(law, beta, gamma) <= 1:
        return 0.0
    # The tanh-sinh rule over the period's quantile, in which the integrand has singular ends.
    step = 1 / 64
    grid = np.arange(-3.5, 3.5, step)
    logit = np.pi * np.sinh(grid)
    weights = step * np.pi * np.cosh(grid) * special.expit(logit) * special.expit(-logit)
    with np.errstate(divide="ignore"):
        chances = -np.expm1(np.float64(beta) / gamma * special.log_expit(logit))

    def mixed(shares: np.ndarray, x: float) -> float:
        return float(np.average([_reached(shares, x * c) for c in chances], weights=weights))

    onward = _onward(law)
    return mixed(law, _fixed_point(lambda x: mixed(onward, x)))


def susceptible_degree_law(pmf: Any, share: float) -> np.ndarray:
    """The degree law of the susceptibles once `share` of all nodes has been infected.

    It is p_k u^k / (1 − share), where Ψ(u) = 1 − share: those with many edges go first.

    Examples:
        >>> susceptible_degree_law([0, 0.5, 0.5], 0.625).round(3).tolist()
        [0.0, 0.667, 0.333]
    """
    law, share = checked_law(pmf), number(share, "share", most=1)
    if share == 1 or share > 1 - law[0]:
        raise EpijaxError(
            f"share must be below {1 - law[0]:g}, the share of nodes with an edge, "
            f"but got {share:g}."
        )
    crossed = _root(lambda x: share - _reached(law, x), 0, 1)
    left = law * (1 - crossed) ** np.arange(len(law))
    return np.pad(left / left.sum(), (0, 0 if hasattr(pmf, "keys") else len(pmf) - len(law)))


def _transmissibility(beta: float, gamma: float) -> float:
    beta, gamma = number(beta, "beta"), number(gamma, "gamma")
    return beta / (beta + gamma) if beta else 0.0


def _onward(law: np.ndarray) -> np.ndarray:
    """The law of the other edges of a node at the end of a random edge."""
    stubs = (law * np.arange(len(law)))[1:]
    return stubs / stubs.sum() if stubs.any() else np.ones(1)


def _reached(law: np.ndarray, x: float) -> float:
    """1 − Ψ(1 − x): the chance that some edge succeeds, when each does with chance x."""
    degrees = np.flatnonzero(law)
    return float(law[degrees] @ -np.expm1(special.xlog1py(degrees, -min(x, 1))))


def _fixed_point(function: Callable[[float], float]) -> float:
    """The largest solution of x = function(x) up to 1, for a concave increasing function."""
    return float(np.exp(_root(lambda log: function(np.exp(log)) / np.exp(log) - 1, -600, 0)))


def _root(falling: Callable[[float], float], low: float, high: float) -> float:
    """Where a decreasing function crosses 0, or the nearer end if rounding hides the crossing."""
    if falling(low) <= 0:
        return low
    if falling(high) >= 0:
        return high
    return optimize.brentq(falling, low, high, xtol=1e-15, maxiter=500)
