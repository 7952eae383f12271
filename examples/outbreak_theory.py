"""How a mosquito-borne outbreak starts, from the rates alone, beside simulation."""

import matplotlib.pyplot as plt
import numpy as np

import epijax as ej

model = ej.Model(
    compartments=["S", "I", "R", "U", "V"],  # people, then mosquitoes
    transitions={
        "infection": "S -> I : bites * 0.5 * V * S / people",
        "recovery": "I -> R : I / 6",
        "uptake": "U -> V : bites * 0.4 * U * I / people",
        "replacement": "V -> U : V / 8",
    },
    parameters={"bites": 0.4},
    definitions={"people": "S + I + R"},
    initial={"S": 4999, "I": 1, "U": 10_000},
)
print("infected compartments:", ej.theory.infected_compartments(model))
print(f"R0 {ej.theory.reproduction_number(model):.2f}")
print(f"growth rate {ej.theory.growth_rate(model):.3f} a day")
print(f"chance of dying out {ej.theory.extinction_probability(model):.3f}")

plt.style.use("tableau-colorblind10")
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
grid = np.linspace(0.1, 0.8, 71)
chances = [ej.theory.extinction_probability(model, parameters={"bites": b}) for b in grid]
left.plot(grid, chances, color="C0", label="branching process")
tried = np.linspace(0.1, 0.8, 8)
ends = ej.simulate(model, [5000], parameters={"bites": np.repeat(tried, 2000)}, seed=1)
minor = (ends["R"].values.reshape(8, -1) < 200).mean(1)
left.plot(tried, minor, "o", color="C1", label="simulated")
left.set(xlabel="bites a day by one mosquito", ylabel="chance of dying out", ylim=(0, 1.05))
left.legend(frameon=False)

# At the same R0, superspreading makes most chains stop at once and a few go far.
sizes = np.arange(1, 101)
for index, (label, k) in enumerate({"fixed period": np.inf, "Markov": 1, "k = 0.1": 0.1}.items()):
    law = ej.theory.minor_outbreak_size(ej.theory.offspring_law(0.7, dispersion=k), sizes)
    right.loglog(sizes, law, color=f"C{index}", label=label)
right.set(xlabel="cases in a chain, at R0 = 0.7", ylabel="probability")
right.legend(frameon=False)
figure.savefig("outbreak_theory.png", dpi=150)
