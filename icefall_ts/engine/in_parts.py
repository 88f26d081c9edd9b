"""Runs a function on a few utterances at a time, where a whole batch would take too much memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from icefall_ts.engine.large_tensors import few_at_a_time


def in_parts(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`function(*tensors)`, for a function that treats each utterance of the batch apart.

    The first tensor is the largest. If it is too large to take whole, nothing is kept for the
    backward pass, which runs each part again. So only the result and the gradients take memory.
    """
    if len(few_at_a_time(tensors[0])) == 1:
        return function(*tensors)
    return _InParts.apply(function, *tensors)


class _InParts(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        context.function = function
        context.save_for_backward(*tensors)
        result: Any = None
        for part in few_at_a_time(tensors[0]):
            found = function(*(each[part].detach() for each in tensors))
            if result is None:
                result = found.new_empty((len(tensors[0]), *found.shape[1:]))
            result[part] = found
        return result

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        tensors = context.saved_tensors
        wanted = [index for index, needs in enumerate(context.needs_input_grad[1:]) if needs]
        gradients: dict[int, Any] = {index: torch.empty_like(tensors[index]) for index in wanted}
        for part in few_at_a_time(tensors[0]):
            given = [each[part].detach() for each in tensors]
            leaves = [given[index].requires_grad_() for index in wanted]
            with torch.enable_grad():
                torch.autograd.backward(context.function(*given), upstream[part])
            for index, leaf in zip(wanted, leaves):
                gradients[index][part], leaf.grad = leaf.grad, None
        return None, *map(gradients.get, range(len(tensors)))
