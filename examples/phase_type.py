"""The exact size of an outbreak on a ward, and infectivity fitted to household outbreaks."""

import matplotlib.pyplot as plt
import numpy as np

import epijax as ej
from epijax.theory import PhaseType

# A mild case may turn severe and back. The mild recover; the severe, who infect more, may die.
phases = PhaseType(
    generator=[[-0.4, 0.12], [0.5, -1]],
    exits=[[0.28, 0], [0, 0.5]],
    infectivity=[0.5, 1],
    entry=[1, 0],
    phase_names=["mild", "severe"],
    exit_names=["recovered", "dead"],
)
n, m = 36, 4
print(f"R0 {phases.r0:.2f}, mean period {phases.mean_period:.1f} days")
print(f"days ill in all: {phases.mean_severity(n, m):.0f}", end=" ")
print(f"(sd {phases.severity_variance(n, m) ** 0.5:.0f})")
print(f"deaths: {phases.mean_removed(n, m)[1]:.1f} on average", end=", ")
print(f"10 or more with probability {phases.removed(n, m, 'dead')[10:].sum():.3f}")

plt.style.use("tableau-colorblind10")
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
runs = ej.simulate(phases.to_model(n, m), [1000], runs=20_000, seed=1)
ej.plot.final_size_law(phases.susceptibles_left(n, m), simulated=runs["S"], axes=left)
left.set_title("36 susceptibles, 4 first cases")

periods = {f"{k} stages" if k > 1 else "exponential": PhaseType.erlang(k, 4, 0.5) for k in (1, 5)}
laws = {name: period.susceptibles_left(100, 1) for name, period in periods.items()}
ej.plot.final_size_law(laws, axes=right)
right.set(title="the same R0 of 2, other periods", ylim=(0, 0.06))
figure.savefig("phase_type.png", dpi=150)

# 150 households of each size, with one first case each, drawn at an infectivity of 0.2.
random, truth = np.random.default_rng(1), PhaseType.erlang(2, mean=4, infectivity=0.2)
sizes = np.repeat([1, 2, 3, 4], 150)
left_over = [random.choice(k + 1, 150, p=truth.susceptibles_left(k, 1)) for k in (1, 2, 3, 4)]
households = {"susceptibles": sizes, "first_cases": 1, "infected": sizes - np.ravel(left_over)}
print(truth.replace(infectivity=1).fit(households))
