"""How much of the doubt about SIR prevalence is due to beta, gamma and chance, day by day?"""

import numpy as np

import epijax as ej

sir, days = ej.load_model("sir"), np.arange(0, 81, 2)
inputs = {"beta": "uniform(0.35, 0.65)", "gamma": "uniform(0.15, 0.3)"}

for name, prevalence in {
    "ode": lambda x: ej.solve(sir, days, parameters=x)["I"],
    "exact": lambda x: ej.simulate(sir, days, parameters=x, seed=1)["I"],
}.items():
    indices = ej.sobol(prevalence, inputs, 4096, seed=1)
    table = indices["first"].to_pandas().T.assign(noise=indices["noise"])
    print(f"First-order indices, {name}:\n{table.loc[[4, 10, 20, 30, 50, 80]].round(2)}\n")
    ej.plot.sobol_indices(indices).savefig(f"sensitivity_{name}.png", dpi=150)
