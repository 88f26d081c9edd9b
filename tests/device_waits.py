"""Notes where the package waits for a GPU, real or simulated."""

import contextlib
import os
import traceback
import warnings
from pathlib import Path

import torch

_PACKAGE = str(Path(__file__).parents[1] / "icefall_ts") + os.sep
_BYSTANDERS = (
    str(Path(torch.__file__).parent),
    warnings.__file__,
    __file__,
    str(Path(__file__).with_name("simulated_gpu.py")),
)
_STAND_INS = ("noted", "ctc_loss")  # They call torch's CTC loss for a model.

_ledgers = []


@contextlib.contextmanager
def waits():
    """A list of the package's waits in the block, each as "file:line, cause".

    A wait counts if the package is the nearest caller outside torch; so a model's own do not.
    """
    _ledgers.append([])
    try:
        with _hearing_cuda() if torch.cuda.is_available() else contextlib.nullcontext():
            yield _ledgers[-1]
    finally:
        _ledgers.pop()


def note_wait(cause):
    for frame, line in traceback.walk_stack(None):
        file = frame.f_code.co_filename
        passes_it_on = file.startswith(_PACKAGE) and frame.f_code.co_name in _STAND_INS
        if not file.startswith(_BYSTANDERS) and not passes_it_on:
            for ledger in _ledgers if file.startswith(_PACKAGE) else ():
                ledger.append(f"{file.removeprefix(_PACKAGE)}:{line}, {cause}")
            return


@contextlib.contextmanager
def _hearing_cuda():
    """torch can warn of each wait."""

    def hear(message, *_):
        if "called a synchronizing CUDA operation" in str(message):
            note_wait("as CUDA reports")

    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = hear
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode(before)
