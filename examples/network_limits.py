"""Simulations against Volz's equations and the homogeneous ODE, for two degree laws."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import epijax as ej

NODES, BETA, GAMMA, RHO = 10_000, 0.4, 1.0, 0.005
times = np.linspace(0, 16, 101)
k = np.arange(61)
heavy = np.where(k >= 2, np.maximum(k, 1) ** -2.1, 0)
heavy /= heavy.sum()
laws = {"Poisson": stats.poisson(k @ heavy).pmf(k), "Heavy-tailed": heavy}
homogeneous = ej.Model(
    compartments=["S", "I", "R"],
    transitions={"infection": "S -> I : beta * S * I / N", "recovery": "I -> R : gamma * I"},
    parameters={"beta": BETA * (k @ heavy), "gamma": GAMMA},
    initial={"S": (1 - RHO) * NODES, "I": RHO * NODES},
)

plt.style.use("tableau-colorblind10")
figure, grid = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)
for axes, (name, pmf) in zip(grid, laws.items(), strict=True):
    degrees = np.searchsorted(np.cumsum(pmf), (np.arange(NODES) + 0.5) / NODES)
    degrees[0] += degrees.sum() % 2
    runs = ej.network.simulate_configuration(degrees, times, BETA, GAMMA, rho=RHO, runs=30, seed=1)
    volz = ej.network.solve(pmf, times, BETA, GAMMA, RHO, population=NODES)
    r0 = ej.network.reproduction_number(pmf, BETA, GAMMA)
    print(
        f"{name}: R0 {r0:.2f}, final size {ej.network.final_size(pmf, BETA, GAMMA, rho=RHO):.3f} "
        f"(simulated {1 - runs['S'][:, -1].mean() / NODES:.3f}), "
        f"outbreak probability {ej.network.outbreak_probability(pmf, BETA, GAMMA):.3f}"
    )
    paths = axes.plot(times, runs["I"].T, color="C4", linewidth=0.6, alpha=0.6)
    paths[0].set_label("30 simulations")
    axes.plot(times, volz["I"], color="black", label="Volz")
    axes.plot(times, ej.solve(homogeneous, times)["I"], "--", color="C1", label="homogeneous")
    axes.set(title=f"{name} degrees, mean {k @ pmf:.1f}: R0 = {r0:.1f}", xlabel="time")
grid[0].set_ylabel(f"infectious, of {NODES:,}")
grid[1].legend(frameon=False)
figure.savefig("network_limits.png", dpi=150)
