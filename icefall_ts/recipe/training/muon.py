"""Muon, of Jordan et al. (2024): momentum whose update to each hidden matrix is orthogonalised.

torch has it from version 2.9, but not for convolutions, and only in bfloat16, which most CPUs
have to emulate.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_ADAM_RMS = 0.2  # About the size of Adam's updates, so that both take one learning rate.
_QUINTIC = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 5


class Muon(torch.optim.AdamW):
    """Muon for the groups with `orthogonal` set, and AdamW for the rest.

    Args:
        dtype: in which the updates are orthogonalised.
    """

    def __init__(
        self, groups: Iterable[dict[str, Any]], dtype: torch.dtype = torch.float32, **adam: Any
    ) -> None:
        super().__init__(groups, **adam)
        self._dtype = dtype

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        """The orthogonal groups' gradients are used up, so AdamW passes over them."""
        for group in self.param_groups:
            # Matrices of one shape go together, since on a GPU the launches are the cost.
            alike: dict[tuple[torch.Size, torch.dtype], list[Any]] = {}
            for weights in group["params"] if group.get("orthogonal") else ():
                if weights.grad is not None:
                    alike.setdefault((weights.shape, weights.dtype), []).append(weights)
            for matrices in alike.values():
                updates = self._directions(matrices).unbind()
                torch._foreach_mul_(matrices, 1 - group["lr"] * group["weight_decay"])
                torch._foreach_sub_(matrices, updates, alpha=group["lr"])
                for weights in matrices:
                    weights.grad = None
        super().step()

    def _directions(self, matrices: list[Any]) -> Tensor:
        """The updates to weights of one shape, stacked."""
        ahead = torch.stack([self._look_ahead(weights) for weights in matrices])
        stack = orthogonalised(ahead.flatten(2).to(self._dtype))
        size = _ADAM_RMS * max(stack.shape[1:]) ** 0.5
        return (size * stack).to(ahead.dtype).reshape(ahead.shape).movedim(-1, 2)

    def _look_ahead(self, weights: Any) -> Tensor:
        """Update the momentum, and return Nesterov's gradient with its channels last."""
        state = self.state[weights]
        if not state:  # AdamW wants a step count in every state that it loads.
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(weights))
        state["momentum"].lerp_(weights.grad, 1 - _MOMENTUM)
        return weights.grad.lerp(state["momentum"], _MOMENTUM).movedim(1, -1)


def orthogonalised(matrix: Tensor) -> Tensor:
    """The same singular vectors, with values brought near one by Newton-Schulz iteration.

    Args:
        matrix: one, or a stack of them.
    """
    if matrix.dim() == 2:
        return orthogonalised(matrix[None])[0]
    if matrix.size(1) > matrix.size(2):
        return orthogonalised(matrix.mT).mT
    linear, cubic, quintic = _QUINTIC
    matrix = matrix / matrix.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.mT
        powers = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrix = torch.baddbmm(matrix, powers, matrix, beta=linear)
    return matrix
