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
            for weights in group["params"] if group.get("orthogonal") else ():
                if weights.grad is not None:
                    update = self._direction(weights)
                    weights.mul_(1 - group["lr"] * group["weight_decay"])
                    weights.sub_(update, alpha=group["lr"])
                    weights.grad = None
        super().step()

    def _direction(self, weights: Any) -> Tensor:
        state = self.state[weights]
        if not state:  # AdamW wants a step count in every state that it loads.
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(weights))
        state["momentum"].lerp_(weights.grad, 1 - _MOMENTUM)
        ahead = weights.grad.lerp(state["momentum"], _MOMENTUM).movedim(1, -1)  # Channels last.
        matrix = orthogonalised(ahead.flatten(1).to(self._dtype))
        return (_ADAM_RMS * max(matrix.shape) ** 0.5 * matrix).reshape(ahead.shape).movedim(-1, 1)


def orthogonalised(matrix: Tensor) -> Tensor:
    """The same singular vectors, with values brought near one by Newton-Schulz iteration."""
    if matrix.size(0) > matrix.size(1):
        return orthogonalised(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        powers = torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrix = torch.addmm(matrix, powers, matrix, beta=linear)
    return matrix
