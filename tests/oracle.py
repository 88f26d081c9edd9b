"""References that share no code with the engine: all paths listed, and a plain recursion."""

import functools
import math

import numpy as np
import torch

from icefall_ts.engine import Graph


def random_graph(seed, states=4, arcs=9, labels=4, epsilons=2):
    rng = np.random.default_rng(seed)
    table = [
        (rng.integers(states), rng.integers(states), rng.integers(labels), rng.normal())
        for _ in range(arcs)
    ]
    rank = rng.permutation(states)
    for _ in range(epsilons):
        low, high = sorted(rng.choice(states, 2, replace=False))
        table.append((rank[low], rank[high], -1, rng.normal()))
    # A ring keeps every state reachable.
    table += [(s, (s + 1) % states, rng.integers(labels), rng.normal()) for s in range(states)]
    finals = {int(s): rng.normal() for s in rng.choice(states, 2, replace=False)}
    return Graph.from_arcs(table, finals, start=int(rng.integers(states)))


def all_paths(graph, frames, leak=0.0):
    """Every path of so many frames: labels [P, frames] and log weights [P].

    With a leak there are too many, so those with the same labels are listed as one.
    """
    leaving = [[] for _ in range(graph.num_states)]
    for src, *arc in zip(*(a.tolist() for a in (graph.src, graph.dst, graph.label, graph.weight))):
        leaving[src].append(arc)

    @functools.cache
    def onward(state, remaining, just_arrived):
        found = []
        if leak and just_arrived:
            found += [
                (rest, w + math.log(leak)) for rest, w in onward(graph.start, remaining, False)
            ]
        if not remaining and graph.final[state] > -math.inf:
            found.append(((), graph.final[state]))
        for dst, label, weight in leaving[state]:
            if label < 0:
                found += [(rest, w + weight) for rest, w in onward(dst, remaining, False)]
            elif remaining:
                found += [
                    ((label, *rest), w + weight) for rest, w in onward(dst, remaining - 1, True)
                ]
        if not leak:
            return found
        merged = {}
        for labels, weight in found:
            merged[labels] = merged.get(labels, 0) + math.exp(weight)
        return [(labels, math.log(total)) for labels, total in merged.items()]

    found = onward(graph.start, frames, True)
    labels = torch.tensor([path for path, _ in found], dtype=torch.long)
    weights = torch.tensor([weight for _, weight in found], dtype=torch.float64)
    return labels.reshape(len(found), frames), weights


def along(labels, values, state_map=None):
    """[P]: the sum of values [T, C] along each path."""
    columns = labels if state_map is None else torch.as_tensor(state_map).long()[labels]
    return values.double()[torch.arange(labels.size(1)), columns].sum(dim=1)


def path_scores(graph, x, state_map=None, leak=0.0):
    labels, weights = all_paths(graph, len(x), leak)
    return labels, weights + along(labels, x, state_map)


def gradient(value, x):
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(value, x, retain_graph=True)[0]


def log_domain_reference(graph, x):
    """log Z and occupancy [T, C] of a graph with no epsilon arcs, by α and β in float64."""
    assert (graph.label >= 0).all()
    x = x.detach().double().numpy()
    alpha, beta = np.full((2, len(x) + 1, graph.num_states), -np.inf)
    alpha[0, graph.start], beta[-1] = 0.0, graph.final
    for t in range(len(x)):
        arcs = graph.weight + x[t, graph.label]
        np.logaddexp.at(alpha[t + 1], graph.dst, alpha[t, graph.src] + arcs)
    log_z = np.logaddexp.reduce(alpha[-1] + graph.final)
    occupancy = np.zeros_like(x)
    for t in reversed(range(len(x))):
        ahead = graph.weight + x[t, graph.label] + beta[t + 1, graph.dst]
        np.logaddexp.at(beta[t], graph.src, ahead)
        np.add.at(occupancy[t], graph.label, np.exp(alpha[t, graph.src] + ahead - log_z))
    return log_z, torch.from_numpy(occupancy)


def randn(*shape, seed=0, scale=1.0, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    return (scale * torch.randn(*shape, generator=generator, dtype=dtype)).requires_grad_()


def assert_close(actual, expected, tolerance=2e-5):
    actual, expected = (
        torch.as_tensor(v, dtype=torch.float64).detach() for v in (actual, expected)
    )
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)
