"""Sequence-level teacher-student training and system combination for icefall."""

import importlib
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from icefall_ts.compile import MmiTrainingGraphCompiler as MmiTrainingGraphCompiler
    from icefall_ts.engine import *  # noqa: F403
    from icefall_ts.errors import InputError as InputError
    from icefall_ts.losses import *  # noqa: F403
    from icefall_ts.teachers import TeacherEnsemble as TeacherEnsemble
    from icefall_ts.trees import Alignment as Alignment
    from icefall_ts.trees import Tree as Tree

__version__ = "0.1.0"

_FIRST_PROCESS = os.getpid()  # By which the engine, loaded later, knows that it is in a fork.

# Names load on first use, so that the command starts without torch.
_NAMES = {
    "errors": "InputError",
    "engine": "Graph Scores forward_backward viterbi",
    "trees": "Alignment Tree",
    "compile": "MmiTrainingGraphCompiler",
    "losses": "FrameKLLoss LFMMILoss LFSMBRLoss SequenceKLLoss TreeMap WordKLLoss functional",
    "teachers": "TeacherEnsemble",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
