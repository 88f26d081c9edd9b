"""The map of frame posteriors from one tree's outputs to another's."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile.adopt import adopt
from icefall_ts.engine.device import to_device
from icefall_ts.errors import InputError
from icefall_ts.trees.alignment import Alignment
from icefall_ts.trees.tree import Tree


@dataclass(frozen=True)
class TreeMap:
    """P(student's output | teacher's output), Wong et al. (2019), equation 14, as a sparse matrix.

    Attributes:
        teacher_outputs, student_outputs, probabilities: [N], the entries.
        shape: The number of outputs of the teacher and of the student.
    """

    teacher_outputs: Tensor
    student_outputs: Tensor
    probabilities: Tensor
    shape: tuple[int, int]

    @classmethod
    def estimate(
        cls,
        graph_compiler: Any,
        teacher_tree: Tree | None,
        alignments: Iterable[Alignment | None],
        discount: float = 0.1,
    ) -> "TreeMap":
        """Count how often each pair of outputs shares a frame of the alignments.

        Args:
            graph_compiler: The student's.
            alignments: As its `align` gives them, with None for an utterance that has none.
            discount: Added to the count of every pair that shares some logical state, so that
                pairs which the alignments lack keep a little probability.
        """
        if not 0 < discount < np.inf:
            raise InputError(f"discount must be above zero, not {discount}")
        compiler = adopt(graph_compiler)
        topology = compiler.topology
        trees = [topology.fit(tree, compiler.tokens) for tree in (teacher_tree, compiler.tree)]
        size = compiler.num_outputs

        student, teacher = compiler.intersect([teacher_tree]).state_maps.astype(np.int64)
        possible = np.unique(teacher * size + student)
        seen = [
            topology.aligned(trees[0], alignment) * size + topology.aligned(trees[1], alignment)
            for alignment in alignments
            if alignment is not None
        ]
        pairs, counts = np.unique(np.concatenate([possible, *seen]), return_counts=True)
        mass = counts - np.isin(pairs, possible) + discount
        teacher, student = np.divmod(pairs, size)
        probabilities = mass / np.bincount(teacher, mass)[teacher]
        rows, columns, values = map(torch.from_numpy, (teacher, student, probabilities))
        shape = topology.num_outputs(teacher_tree, compiler.tokens), size
        return cls(rows, columns, values, shape)

    def __call__(self, posteriors: Tensor) -> Tensor:
        """[..., teacher's outputs] to [..., student's outputs].

        Mass on an output that no logical state of the graph reaches is shared among the rest.
        """
        if posteriors.size(-1) != self.shape[0]:
            raise InputError(
                f"it has {posteriors.size(-1)} outputs, but its map takes {self.shape[0]}"
            )
        entries = self.teacher_outputs, self.student_outputs, self.probabilities
        rows, columns, probabilities = (to_device(each, posteriors.device) for each in entries)
        moved = posteriors.index_select(-1, rows) * probabilities.to(posteriors.dtype)
        mapped = moved.new_zeros(*moved.shape[:-1], self.shape[1]).index_add_(-1, columns, moved)
        total = mapped.sum(dim=-1, keepdim=True)
        return mapped / total.clamp(min=torch.finfo(total.dtype).tiny)
