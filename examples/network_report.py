"""A report on a real contact network: python network_report.py [FILE ATTRIBUTE].

Without a file it takes the members of Zachary's (1977) karate club, who are joined if they met
outside its classes. networkx ships that graph.
"""

import sys

import matplotlib.pyplot as plt
import networkx as nx

import epijax as ej

if len(sys.argv) == 3:
    graph, attribute = ej.network.read_graph(sys.argv[1]), sys.argv[2]
else:
    graph, attribute = nx.karate_club_graph(), "club"

print(", ".join(f"{name} {value:g}" for name, value in ej.network.describe(graph).items()))
print(ej.network.degrees_by_group(graph, attribute).round(1))
mixing = ej.network.mixing_matrix(graph, attribute)
print(mixing.round(3), f"assortativity {ej.network.assortativity(mixing):.3f}", sep="\n")
test = ej.network.degree_independence(graph)
print(f"degrees along edges: correlation {test['correlation']:.2f}, p = {test['p_value']:.2g}")
clusters = ej.network.cluster(graph, seed=1)
print(clusters, clusters.refine(), clusters.coarsen(), sep="\n")

# Whom to vaccinate: nobody, or the tenth of the nodes with most contacts.
beta = 2 / ej.network.excess_degree(ej.network.degree_law(graph))
hubs = sorted(graph, key=graph.degree)[-(len(graph) // 10) :]
plt.style.use("tableau-colorblind10")
figure, (tail, chart, sizes) = plt.subplots(1, 3, figsize=(13.8, 4), layout="constrained")
for k, (label, immune) in enumerate(
    {"nobody immune": [], f"{len(hubs)} hubs immune": hubs}.items()
):
    runs = ej.network.simulate(graph, [100], beta, 1, immune=immune, runs=20_000, seed=1)
    cases = runs["R"].values[:, 0] - len(immune)
    print(f"{label}: {cases.mean():.1f} cases on average")
    sizes.ecdf(cases, complementary=True, color=f"C{k}", label=label)
sizes.set(xlabel="cases", ylabel="share of outbreaks that are larger")
sizes.legend(frameon=False)
ej.plot.degree_tail(ej.network.power_law(graph), axes=tail)
ej.plot.cluster_map(clusters, attribute=attribute, axes=chart)
figure.savefig("network_report.png", dpi=150)
