"""Epidemics on graphs, beside EoN. Times include reading the networkx graph and the output."""

import time
import warnings
from collections.abc import Iterator

import networkx as nx
import numpy as np
from scipy import sparse, stats

import epijax as ej
from scripts.benchmarks.measure import Row, in_fresh_process, pace, side_by_side

NODES = 10_000


def beside_eon(
    work: str,
    graph: nx.Graph,
    beta: float,
    first_cases: int,
    until: float,
    runs: int,
    at_least: float | None,
    process: str = "SIR",
) -> Row:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SyntaxWarning)
        import EoN

    times, generator = np.linspace(0, until, 101), np.random.default_rng(1)
    infected = list(graph)[-first_cases:]

    def ours(runs: int) -> np.ndarray:
        options = {"infected": infected, "process": process, "runs": runs, "seed": 1}
        return ej.network.simulate(graph, times, beta, 1, **options, progress=False)["S"].values

    def theirs() -> np.ndarray:
        simulate = getattr(EoN, f"fast_{process}")
        t, susceptible, *_ = simulate(graph, beta, 1, infected, tmax=until, rng=generator)
        return susceptible[np.searchsorted(t, times, side="right") - 1]

    ours(1)
    ratio, mine, other, our_counts, their_counts = side_by_side(
        pace(runs, lambda: ours(runs)), pace(8, lambda: np.array([theirs() for _ in range(8)]))
    )
    for k in (25, 100):
        spread = max(our_counts[:, k].std(), their_counts[:, k].std(ddof=1))
        error = spread * np.sqrt(1 / runs + 1 / 8)
        gap = abs(our_counts[:, k].mean() - their_counts[:, k].mean())
        assert gap <= 5 * error + 0.002 * len(graph), f"{work}: EoN's epidemics differ"
    detail = f"{1e3 / mine:.2f} ms a run over {runs:,} against {1e3 / other:.0f} ms"
    return Row(f"{work}, against EoN's fast_{process}", ratio, "x", detail, at_least)


def million_nodes() -> float:
    """The seconds for four runs on a random graph of mean degree 8, compilation included."""
    size = 10**6
    ends = np.random.default_rng(1).integers(size, size=(2, 4 * size), dtype=np.int32)
    ends = ends[:, ends[0] != ends[1]]
    half = sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (size, size))
    began = time.perf_counter()
    runs = ej.network.simulate(half + half.T, range(101), 0.3, 1, rho=0.001, runs=4, seed=1)
    expected = ej.network.final_size(stats.poisson(8).pmf(range(80)), 0.3, 1, rho=0.001)
    assert np.allclose(runs["R"][:, -1] / size, expected, atol=0.005)
    return time.perf_counter() - began


def run() -> Iterator[Row]:
    random = nx.fast_gnp_random_graph(NODES, 8 / (NODES - 1), seed=1)
    hubs = nx.barabasi_albert_graph(NODES, 4, seed=1)
    lattice = nx.convert_node_labels_to_integers(nx.grid_2d_graph(100, 100))
    yield beside_eon("SIR, Erdős-Rényi, 10,000 nodes", random, 0.3, 50, 40, 2000, 100)
    yield beside_eon("SIR, Barabási-Albert, 10,000 nodes", hubs, 0.3, 50, 40, 2000, 100)
    for runs in (1, 200):
        label = "one run" if runs == 1 else f"{runs} runs"
        path = nx.path_graph(NODES)
        yield beside_eon(f"SIR, path of 10,000, {label}", path, 1e8, 1, 1, runs, 1)
        yield beside_eon(f"SIR, 100 × 100 lattice, {label}", lattice, 1e3, 1, 20, runs, 1)
    yield beside_eon("SIS, Erdős-Rényi, 10,000 nodes", random, 0.3, 50, 6, 400, None, "SIS")
    took, peak = in_fresh_process(million_nodes)
    yield Row("SIR, a million nodes, peak memory", peak, "GB", f"4 runs in {took:.1f} s", at_most=4)
