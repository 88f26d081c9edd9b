"""The `k2` backend: forward-backward on k2's own kernels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.graph import Graph
from icefall_ts.engine.job import Job, Result
from icefall_ts.errors import InputError, require_k2


@dataclass(frozen=True)
class K2Backend:
    """k2's intersection, with icefall's settings for it.

    Attributes:
        beam: Arcs on no path within this of the best are pruned. The default prunes nothing.
        pruned: Whether a graph shared by the batch is also pruned during the search.
    """

    beam: float = 1e9
    pruned: bool = False

    def __call__(self, job: Job) -> Result:
        if job.accuracy is not None or job.mixtures:
            raise InputError('k2 has no kernel for sMBR or word-level KL; use backend="auto"')
        device = job.log_probs.device
        state_map, tally_map = (
            torch.from_numpy(columns.astype(np.int64)).to(device)
            for columns in (job.state_map, job.tally_map)
        )
        by_label = job.log_probs[:, :, state_map].float()
        log_z, posterior = self._by_label(job, by_label)
        occupancy = job.log_probs.new_zeros(*by_label.shape[:2], job.num_tallies)
        occupancy.index_add_(2, tally_map, posterior.to(occupancy.dtype))
        score = (posterior.double() * by_label.masked_fill(posterior == 0, 0)).sum(dim=(1, 2))
        return Result(log_z, occupancy, score, None)

    def _by_label(self, job: Job, scores: Tensor) -> tuple[Tensor, Tensor]:
        k2 = require_k2()
        log_z = scores.new_zeros(len(scores), dtype=torch.float64)
        # k2 takes no empty segment, and wants the others from longest to shortest.
        for utterance in np.flatnonzero(job.lengths == 0).tolist():
            graph = job.graph(utterance).without_epsilon()
            log_z[utterance] = float(graph.final[graph.start])
        order = np.argsort(-job.lengths, kind="stable")[: np.count_nonzero(job.lengths)].tolist()
        if not order or not scores.size(2):
            log_z[order] = -np.inf
            return log_z, torch.zeros_like(scores)
        segments = torch.tensor([[b, 0, job.lengths[b]] for b in order], dtype=torch.int32)

        with torch.inference_mode(False), torch.enable_grad():
            scores = scores.clone().requires_grad_()
            dense = k2.DenseFsaVec(scores, segments)
            if self.pruned and isinstance(job.graphs, Graph):
                fsas = k2.create_fsa_vec([_fsa(job.graphs, scores.device)])
                lattices = k2.intersect_dense_pruned(fsas, dense, 20.0, self.beam, 30, 10000)
            else:
                fsas = k2.create_fsa_vec([_fsa(job.graph(b), scores.device) for b in order])
                lattices = k2.intersect_dense(fsas, dense, self.beam, max_arcs=2**31 - 100)
            totals = lattices.get_tot_scores(log_semiring=True, use_double_scores=True)
            log_z[order] = totals.detach()
            if not totals.isfinite().any():
                return log_z, torch.zeros_like(scores)
            (posterior,) = torch.autograd.grad(totals[totals.isfinite()].sum(), scores)
        return log_z, posterior


def _fsa(graph: Graph, device: torch.device) -> Any:
    return graph.derived(("k2", device), lambda: graph.to_k2().to(device))
