"""Measles in Consett, 1948: maximum likelihood by iterated filtering.

The weekly cases are the Registrar General's returns; see He, Ionides and King (2010). The model and
the published estimates are those of King and Ionides's course on simulation-based inference.
"""

import pandas as pd

import epijax as ej

WEEKLY = [0, 0, 2, 0, 3, 0, 1, 0, 2, 4, 2, 4, 7, 34, 35, 22, 18, 75, 43, 47, 44]
WEEKLY += [63, 49, 17, 19, 16, 1, 2, 0, 1, 1, 1, 1, 1, 4, 1, 0, 1, 0, 0, 0, 0]
CASES = pd.DataFrame({"cases": WEEKLY}, pd.RangeIndex(1, 43, name="time"))

PUBLISHED = ej.Model(
    compartments=["S", "I", "R"],
    transitions={"infection": "S -> I : beta * S * I / N", "recovery": "I -> R : gamma * I"},
    parameters={
        "beta": 3.629251,
        "gamma": 2,
        "rho": 0.055694,
        "eta": 0.612564,
        "k": 10,
        "N": 38000,
    },
    initial={"S": "eta * N", "I": 1},
    definitions={"R_start": "eta * beta / gamma"},
    observations={"cases": "negative_binomial(rho * recovery, k)"},
)

if __name__ == "__main__":
    options = {"particles": 1000, "dt": 1 / 7, "seed": 1}
    fit = ej.fit(
        PUBLISHED.replace(parameters={"beta": 5, "rho": 0.1}),
        CASES,
        estimate=["beta", "rho"],
        bounds={"rho": (0, 1)},
        method="particle",
        iterations=20,
        **options,
    )
    print(fit)
    print("Published: beta 3.63 and rho 0.0557, with a log-likelihood of -104.27")
    ej.plot.search_traces(fit).savefig("consett_traces.png", dpi=150)
    filtered = ej.particle_filter(fit.model, CASES, **options)
    ej.plot.filtered_states(filtered).savefig("consett_states.png", dpi=150)
