"""An outbreak on a Barabási-Albert graph of 100 nodes, as a movie, and each node's risk."""

import matplotlib.pyplot as plt
import numpy as np

import epijax as ej

graph = ej.network.barabasi_albert(100, 2, seed=1)
times = np.linspace(0, 30, 61)
runs = ej.network.simulate(graph, times, beta=0.3, gamma=0.2, runs=2000, seed=1, nodes=True)

sizes = 100 - runs["S"].isel(time=-1)
major = sizes[sizes > 10]
typical = int(abs(major - major.median()).idxmin())
print(
    f"{len(major) / len(sizes):.0%} of outbreaks pass 10 cases, with a median of {major.median():g}"
)

tree = ej.network.transmission_tree(runs, run=typical)
node, cases = max(tree.out_degree, key=lambda pair: pair[1])
print(f"in run {typical}, node {node} (degree {graph.degree[node]}) infects the most: {cases}")
ej.plot.spread(graph, runs, run=typical, path="network_outbreak.gif")

plt.style.use("tableau-colorblind10")
figure, axes = plt.subplots(figsize=(5, 3.8), layout="constrained")
degrees = [degree for _, degree in graph.degree]
axes.plot(degrees, ej.network.risk(runs), "o", color="C0", alpha=0.5)
axes.set(xlabel="degree", ylabel="share of runs in which the node is infected")
figure.savefig("network_risk.png", dpi=150)
