"""Hashes of what targets depend on besides parameters: code, its options, and files."""

import functools
import hashlib
import inspect
import json
import os
import re
from collections.abc import Iterable, Mapping
from types import CodeType
from typing import Any

import numpy as np
import torch

_DEPTH = 5
_CHANGES_NOTHING = ("name", "device")


def short_hash(value: Any) -> str:
    """Of what JSON can hold, and of bytes."""
    return hashlib.sha256(json.dumps(value, default=_of_bytes).encode()).hexdigest()[:12]


def _of_bytes(value: Any) -> str:
    return hashlib.sha256(value).hexdigest() if isinstance(value, bytes) else repr(value)


def describe(value: Any, depth: int = _DEPTH) -> Any:
    """A function or an object in a form for `short_hash`, which is the same in every process.

    A function is its code and the values that it uses. An object is its class and the attributes
    that are named as its constructor's arguments. Lists and sets are left out: they hold state.
    """
    if value is None or isinstance(value, bool | int | float | str | bytes):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if torch.is_tensor(value):
        return value.detach().float().cpu().numpy().tobytes()
    if isinstance(value, np.ndarray | np.generic):
        return _of_bytes(value.tobytes()) if value.dtype != object else None
    if not depth or isinstance(value, list | set | frozenset) or inspect.ismodule(value):
        return None
    return [describe(part, depth - 1) for part in _parts(value)]


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, tuple):
        return value
    if isinstance(value, Mapping):
        return [each for each in value.values() if isinstance(each, np.ndarray | torch.Tensor)]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *sorted(value.keywords.items())]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, *value.co_consts]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value) and not value.__module__.startswith("icefall_ts."):
        used = inspect.getclosurevars(value)
        values = sorted({**used.globals, **used.nonlocals}.items())
        return [value.__code__, value.__defaults__, *(each for _, each in values)]
    if inspect.isroutine(value) or inspect.isclass(value):
        return [value.__name__]
    parameters = tuple(value.parameters()) if isinstance(value, torch.nn.Module) else ()
    return [type(value).__name__, *_options(value).items(), *parameters]


def describe_network(network: torch.nn.Module) -> list[Any]:
    """How each of its modules is built, such as a stride or a chunk size."""
    described: list[Any] = []
    for module in network.modules():
        if isinstance(module, torch.jit.ScriptModule):
            code = module.code if hasattr(module, "forward") else ""
            described.append(re.sub(r"__torch__[\w.]*", "", code))  # These names have counters.
        else:
            options = [
                describe(each, depth=1) for each in _options(module).values() if _is_plain(each)
            ]
            described.append([type(module).__name__, options])
    return described


def _is_plain(value: Any) -> bool:
    return isinstance(value, bool | int | float | str | tuple)


def _options(value: Any) -> dict[str, Any]:
    held, kind = getattr(value, "__dict__", {}), value.__class__
    names = (name for name in _arguments(kind) if name not in _CHANGES_NOTHING)
    return {name: held[name] for name in names if name in held}


@functools.cache
def _arguments(kind: type) -> list[str]:
    try:
        return list(inspect.signature(kind.__init__).parameters)  # type: ignore[misc]
    except (TypeError, ValueError):
        return []


def file_stamp(paths: Iterable[str]) -> str:
    """Of the sizes and dates of files, which change whenever their content does."""

    def status(path: str) -> tuple[int, int] | None:
        try:
            found = os.stat(path)
        except (OSError, ValueError):
            return None
        return found.st_size, found.st_mtime_ns

    return short_hash([status(path) for path in sorted(set(paths))])
