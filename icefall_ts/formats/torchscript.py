"""TorchScript files whose networks run on any device."""

import io
import warnings
from typing import Any

import torch


def load_torchscript(data: bytes, device: str) -> Any:
    """The module of a file, which can be moved to another device even if it was traced."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Recent releases of torch deprecate the format.
        module = torch.jit.load(io.BytesIO(data), map_location=device)
    unpin(module)
    return module


def unpin(module: Any) -> None:
    """Make `forward` create its tensors on the device of its first input. It must not have run.

    A trace records `x.device` as a constant, so that of a network on the CPU fails on a GPU.
    """
    if not hasattr(module, "forward"):
        return
    graph = module.forward.graph
    tensors = [value for value in graph.inputs() if value.type().kind() == "TensorType"]
    if not tensors or not _pinned_uses(module.forward.inlined_graph):
        return
    torch._C._jit_pass_inline(graph)
    device = graph.prependNode(graph.create("prim::device", [tensors[0]])).output()
    device.setType(torch._C.DeviceObjType.get())
    for use in _pinned_uses(graph):
        use.user.replaceInput(use.offset, device)
    torch._C._jit_pass_dce(graph)


def _pinned_uses(graph: Any) -> list[Any]:
    constants = [node.output() for node in graph.findAllNodes("prim::Constant")]
    return [
        use
        for value in constants
        if value.type().kind() == "DeviceObjType"
        for use in value.uses()
        if not _must_be_on_the_cpu(use.user)
    ]


def _must_be_on_the_cpu(node: Any) -> bool:
    """The lengths of a packed sequence must, wherever its frames are."""
    uses = [use for output in node.outputs() for use in output.uses()]
    return any(
        (use.user.kind(), use.offset) == ("aten::_pack_padded_sequence", 1)
        or (use.user.kind() in ("aten::to", "aten::sort") and _must_be_on_the_cpu(use.user))
        for use in uses
    )
