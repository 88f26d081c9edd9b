"""The turn from α to β in a pass over `Mixture`s. It is all in the log domain."""

import math

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.device import upload
from icefall_ts.engine.gpu.tables import Tables
from icefall_ts.engine.job import Job


def turn(job: Job, tables: Tables, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Start β, in `tables.firsts`, from each part's exits times its weight over its Z.

    Args:
        nodes: [B, N], as the forward sweep left them, which was given zeros.

    Returns:
        [B], the weighted mean of log Z over the parts that have a path, and each log Z in turn.
    """
    emitters, last_nodes, exits, weights, real_parts = upload(_exits(job, tables), nodes.device)
    part_log_z = (nodes.gather(1, last_nodes)[:, None] + exits).logsumexp(dim=2)
    left_out = (part_log_z == -math.inf) | (weights == 0)
    log_z = part_log_z.masked_fill(left_out, 0)
    weights = weights.masked_fill(left_out, 0)
    mass = weights.sum(dim=1)

    beta = (exits + (weights.log() - log_z)[..., None]).logsumexp(dim=1)
    tables.firsts[:, 1, :, 0].fill_(-math.inf).scatter_(1, emitters, beta)
    mean = torch.where(mass > 0, (weights * log_z).sum(dim=1) / mass, -math.inf)
    return mean, part_log_z.flatten().index_select(0, real_parts)


def _exits(job: Job, tables: Tables) -> list[np.ndarray]:
    """For the X emitters at which a path may end, and H parts, both padded.

    Returns:
        [B, X] the emitters, and the nodes that hold their last α; [B, H, X] the log weights from
        them to each end; [B, H] the parts' weights; and which of those are not padding.
    """
    assert job.mixtures
    chosen = []
    for network, length in zip(tables.networks, job.lengths):
        ends = np.flatnonzero(network.exits[:, :-1].max(axis=0) > -np.inf)
        # With no frames, a path ends from the start. Any node will do for that: all are still 0.
        chosen.append(ends if length else np.array([len(network.labels)]))
    batch, most = len(chosen), max(1, *map(len, chosen))
    parts = np.array([len(mixture.weights) for mixture in job.mixtures])
    emitters = np.full((batch, most), tables.width - 1)  # No emitter has this node of a record.
    last_nodes = np.zeros((batch, most), np.int64)
    exits, weights = np.full((batch, parts.max(), most), -np.inf), np.zeros((batch, parts.max()))
    for b, ends in enumerate(chosen):
        emitters[b, : len(ends)] = ends
        last_nodes[b, : len(ends)] = job.lengths[b] % 2 * tables.size + ends
        exits[b, : parts[b], : len(ends)] = tables.networks[b].exits[:, ends]
        weights[b, : parts[b]] = job.mixtures[b].weights
    real_parts = np.flatnonzero(np.arange(parts.max()) < parts[:, None])
    return [emitters, last_nodes, exits, weights, real_parts]
