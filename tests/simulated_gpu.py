"""A device that computes on the CPU, but forbids what CUDA forbids and notes where it would wait.

Importing this registers the device with torch for good, so only `tests/on_a_device` does that, in
a process of its own. It has no streams, no autocast and no pinned memory.
"""

import torch
from torch.utils import _pytree, backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

from tests.device_waits import note_wait

backend_registration._setup_privateuseone_for_python_backend("simulated")
torch.autograd.set_multithreading_enabled(False)  # The device has no thread for its gradients.
torch.simulated.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]

GPU, HOST = torch.device("simulated", 0), torch.device("cpu")

_READS_VALUES = {"_local_scalar_dense", "equal", "allclose", "is_nonzero"}
_SIZED_BY_VALUES = {"nonzero", "masked_select", "bincount", "_unique2", "unique_consecutive"}
_TAKES_INDEXES = {"index", "index_put", "index_put_", "_index_put_impl_"}
_CROSSES = {"_to_copy", "copy_"}


class DeviceTensor(torch.Tensor):
    """Its `values` are an ordinary tensor of the same layout."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=GPU, **layout
        )
        self._values = values
        return self

    def __init__(self, values):
        pass

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _execute(operation, *args, **kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self):
        raise TypeError(f"can't convert {GPU} device type tensor to numpy")

    def __repr__(self):
        return f"{self._values!r} on {GPU}"

    def __reduce_ex__(self, protocol):
        """A checkpoint opens on the CPU."""
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(twin, self.requires_grad) if is_parameter else twin


def on_the_host(tree):
    """The values behind any tensors of the device: no copy, and no wait."""
    return _pytree.tree_map_only(DeviceTensor, lambda tensor: tensor._values, tree)


def on_the_device(tree):
    return _pytree.tree_map_only(torch.Tensor, DeviceTensor, tree)


def _execute(operation, *args, **kwargs):
    name = operation._schema.name.removeprefix("aten::")
    if name == "_has_compatible_shallow_copy_type":
        return False
    lands_there = torch.device(kwargs.get("device") or GPU).type == GPU.type
    if name in _CROSSES:
        source, to_device = args[-1 if name == "_to_copy" else 1], lands_there
        blocks = not kwargs.get("non_blocking", args[2:] and args[2])
        if name == "copy_":
            to_device = isinstance(args[0], DeviceTensor)
        _copied(isinstance(source, DeviceTensor), to_device, blocks)
    else:
        _keep_the_rules(name, args, kwargs)

    options = on_the_host(kwargs) | ({"device": HOST} if "device" in kwargs else {})
    result = operation(*on_the_host(args), **options)
    if name == "copy_":
        return args[0]
    if not lands_there:
        return result
    result = on_the_device(result)
    if any(each.alias_info for each in operation._schema.returns):
        return return_and_correct_aliasing(operation, args, kwargs, result)
    return result


def _copied(from_device, to_device, blocks):
    if from_device and not to_device:
        note_wait("a copy to the host")
    elif to_device and not from_device and blocks:
        note_wait("a blocking copy to the device")


def _keep_the_rules(name, args, kwargs):
    operands = [args, kwargs]
    if name in _TAKES_INDEXES:  # Indexes may be on the host, but then they are copied.
        operands = [args[0], args[2:]]
        for index in filter(torch.is_tensor, args[1]):
            _copied(False, isinstance(args[0], DeviceTensor), not isinstance(index, DeviceTensor))
            if index.dtype == torch.bool and isinstance(index, DeviceTensor):
                note_wait("indexing by a mask")
    left_behind = [
        each
        for each in _pytree.tree_leaves(operands)
        if torch.is_tensor(each) and not isinstance(each, DeviceTensor)
    ]
    is_written = name.endswith("_") and any(each is args[0] for each in left_behind)
    if is_written or any(each.dim() for each in left_behind):  # A scalar may be read from there.
        raise RuntimeError(f"Expected all tensors to be on the same device, but {name} got two")
    if name in _READS_VALUES | _SIZED_BY_VALUES:
        note_wait(name)


def _create(operation, *args, **kwargs):
    """For operations that are given no tensor of the device, which would bring them here."""
    with torch._C._DisableTorchDispatch():
        return DeviceTensor(operation(*args, **kwargs | {"device": HOST}))


def _fill(source, target, non_blocking=False):
    """`torch.tensor(data, device=...)` ends here."""
    _copied(isinstance(source, DeviceTensor), isinstance(target, DeviceTensor), not non_blocking)
    on_the_host(target).copy_(on_the_host(source))
    return target


_kernels = torch.library.Library("aten", "IMPL")
_kernels.impl("_copy_from", _fill, "PrivateUse1")
for _name in (
    "empty.memory_format",
    "empty_strided",
    "arange",
    "arange.start",
    "arange.start_step",
):
    _packet, _, _overload = _name.partition(".")
    _operation = getattr(getattr(torch.ops.aten, _packet), _overload or "default")
    _kernels.impl(_name, lambda *a, _f=_operation, **k: _create(_f, *a, **k), "PrivateUse1")


def _move_script(self, move, recurse=True):
    """CUDA swaps the memory of a ScriptModule's parameters. Here they must be replaced."""
    for module in self.modules():
        for name, tensor in [
            *module.named_parameters(recurse=False),
            *module.named_buffers(recurse=False),
        ]:
            module._c.setattr(name, move(tensor.detach()))
    return self


torch.jit.RecursiveScriptModule._apply = _move_script
