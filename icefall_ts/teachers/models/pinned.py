"""TorchScript with tensors that `to` leaves behind.

`to` moves parameters and buffers. Any other tensor, such as a conformer's positional encoding, is
an attribute of a scripted module and a constant of a traced one, as is every weight of a frozen
one. Code that has run cannot be changed, so constants are moved in a fresh copy of the module.
Scalars stay on the CPU, where the sizes that a trace computes belong.
"""

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import nn

from icefall_ts.formats.torchscript import load_torchscript

Held = Iterator[tuple[Any, Callable[[Any], None]]]
"""Tensors or lists of them, each with a function that puts another in its place."""


def is_pinned(model: nn.Module) -> bool:
    """Whether it is TorchScript with such a tensor."""
    return isinstance(model, torch.jit.ScriptModule) and any(_pinned(model))


class Pinned:
    """Moves the pinned tensors of one module, and knows their device."""

    def __init__(self, model: Any) -> None:
        self.device, self._file = _tensors(next(_pinned(model))[0])[0].device, io.BytesIO()
        if any(_constants(model)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Recent releases of torch deprecate the format.
                torch.jit.save(model, self._file)

    def moved(self, model: Any, device: torch.device) -> Any:
        """The module, or a copy of it, with only its parameters and buffers left to move."""
        if file := self._file.getvalue():
            model = load_torchscript(file, "cpu").eval()
            for parameter in model.parameters():
                parameter.requires_grad_(False)
        for value, replace in list(_pinned(model)):
            there = [each.detach().to(device) for each in _tensors(value)]
            replace(there if isinstance(value, list) else there[0])
        self.device = device
        return model


def _tensors(value: Any) -> list[torch.Tensor]:
    """A tensor or a list of them as a list, which is empty for a scalar or anything else."""
    values = value if isinstance(value, list) else [value]
    return values if all(torch.is_tensor(each) and each.dim() for each in values) else []


def _pinned(model: Any) -> Held:
    yield from _constants(model)
    for module in model.modules():
        movable = {*module._parameters.keys(), *module._buffers.keys()}
        members = torch._C._jit_debug_module_iterators(module._c)  # type: ignore[attr-defined]
        for name, value in members["named_attributes"]:
            # An LSTM's list holds its own parameters, which `to` changes in place.
            if name not in movable and name != "_flat_weights" and _tensors(value):
                yield value, partial(module._c.setattr, name)


def _constants(model: Any) -> Held:
    for module in model.modules():
        for name in module._c._method_names():
            graph = module._c._get_method(name).graph
            for node in graph.findAllNodes("prim::Constant"):
                if "Tensor" in node.output().type().annotation_str:
                    value = node.output().toIValue()
                    if _tensors(value):
                        yield value, partial(_replace_constant, graph, node)


def _replace_constant(graph: Any, node: Any, value: Any) -> None:
    constant = graph.insertConstant(value)
    constant.node().moveBefore(node)
    node.output().replaceAllUsesWith(constant)
    node.destroy()
