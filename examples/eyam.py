"""The plague in Eyam, 1666: eight counts of the susceptible and the ill, and no noise in them.

The counts are those of Raggett (1982), with time in months.
"""

import epijax as ej

data = {
    "time": [0, 0.5, 1, 1.5, 2, 2.5, 3, 4],
    "S": [254, 235, 201, 153, 121, 110, 97, 83],
    "I": [7, 14, 22, 29, 20, 8, 8, 0],
}
model = ej.Model(
    compartments=["S", "I", "R"],
    transitions={"infection": "S -> I : pairwise * S * I", "death": "I -> R : gamma * I"},
    parameters={"pairwise": 0.01, "gamma": 2},
    initial={"S": 254, "I": 7},
    definitions={"R0": "pairwise * 261 / gamma", "days_ill": "31 / gamma"},
)

fit = ej.fit(model, data, estimate=["pairwise", "gamma"])
print(fit)
print("\nThe jump process's exact likelihood peaks at pairwise = 0.0196 and gamma = 3.204.")

ej.plot.fitted(fit).savefig("eyam_fit.png")
ej.plot.profile_likelihood(fit.profile("gamma")).figure.savefig("eyam_profile.png")
