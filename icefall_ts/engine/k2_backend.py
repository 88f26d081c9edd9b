"""The `k2` backend: forward-backward on k2's own kernels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.graph import Graph
from icefall_ts.engine.job import Job, Result
from icefall_ts.errors import InputError, require_k2

_NO_PRUNING = 1e9
_LARGEST_LATTICE = 2**31 - 100
"""k2 counts states and arcs in 32 bits, and narrows its beam if a lattice exceeds its limits."""


@dataclass(frozen=True)
class K2Backend:
    """k2's intersection, with icefall's settings for it.

    Attributes:
        beam: Arcs on no path within this of the best are pruned. The default prunes nothing.
        pruned: Whether a graph shared by the batch is also pruned during the search.
    """

    beam: float = _NO_PRUNING
    pruned: bool = False

    def __call__(self, job: Job) -> Result:
        if job.accuracy is not None or job.mixtures:
            raise InputError('k2 has no kernel for sMBR or word-level KL; use backend="auto"')
        device = job.log_probs.device
        state_map, target_map = (
            torch.from_numpy(columns.astype(np.int64)).to(device)
            for columns in (job.state_map, job.target_map)
        )
        by_label = job.log_probs[:, :, state_map].float()
        log_z, posterior = self._by_label(job, by_label)
        occupancy = job.log_probs.new_zeros(*by_label.shape[:2], job.num_targets)
        occupancy.index_add_(2, target_map, posterior.to(occupancy.dtype))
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

        posterior = torch.zeros_like(scores)
        for group in self._groups(job, order):
            segments = torch.tensor([[b, 0, job.lengths[b]] for b in group], dtype=torch.int32)
            with torch.inference_mode(False), torch.enable_grad():
                leaf = scores.clone().requires_grad_()
                lattices = self._intersect(job, group, k2.DenseFsaVec(leaf, segments))
                totals = lattices.get_tot_scores(log_semiring=True, use_double_scores=True)
                found = totals[totals.isfinite()]
                gradient = torch.autograd.grad(found.sum(), leaf)[0] if len(found) else 0
            log_z[group] = totals.detach()
            posterior += gradient
        return log_z, posterior

    def _searches(self, job: Job) -> bool:
        return self.pruned and isinstance(job.graphs, Graph)

    def _groups(self, job: Job, order: list[int]) -> list[list[int]]:
        """Runs of the utterances whose lattices stay within k2's limits even if unpruned."""
        if self._searches(job):
            return [order]
        groups: list[list[int]] = []
        group_size = 0
        for utterance in order:
            fsa = _fsa(job.graph(utterance), job.log_probs.device)
            size = max(fsa.shape[0], fsa.num_arcs)
            # k2 adds a frame for its final arcs, and pads a group to its longest utterance.
            boundaries = int(job.lengths[utterance]) + 2
            if boundaries * size > _LARGEST_LATTICE and self.beam >= _NO_PRUNING:
                raise InputError(
                    f"utterance {utterance} has too many frames ({job.lengths[utterance]}) for k2 "
                    f'to sum over {fsa.num_arcs} arcs without pruning; use backend="auto"'
                )
            group_size += size
            if groups and (job.lengths[groups[-1][0]] + 2) * group_size <= _LARGEST_LATTICE:
                groups[-1].append(utterance)
            else:
                groups.append([utterance])
                group_size = size
        return groups

    def _intersect(self, job: Job, group: list[int], dense: Any) -> Any:
        k2, device = require_k2(), job.log_probs.device
        if self._searches(job):
            fsas = k2.create_fsa_vec([_fsa(job.graph(0), device)])
            return k2.intersect_dense_pruned(fsas, dense, 20.0, self.beam, 30, 10000)
        fsas = k2.create_fsa_vec([_fsa(job.graph(b), device) for b in group])
        return k2.intersect_dense(
            fsas, dense, self.beam, max_states=_LARGEST_LATTICE, max_arcs=_LARGEST_LATTICE
        )


def _fsa(graph: Graph, device: torch.device) -> Any:
    return graph.derived(("k2", device), lambda: graph.to_k2().to(device))
