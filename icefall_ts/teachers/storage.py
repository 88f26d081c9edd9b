"""How sparse targets are kept with lhotse's cuts, and turned back into `SequenceTargets`.

A cut has two custom fields. `teacher_targets` is a lhotse Array of (frame, output, probability)
records, which `cut.load_teacher_targets()` reads. `teacher_targets_info` holds the format's
version, the number of frames, the constant of the KL, and what the targets are valid for.
"""

import copy
import hashlib
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile.adopt import adopt
from icefall_ts.errors import InputError
from icefall_ts.formats.arrays import format_array, parse_array
from icefall_ts.formats.documents import check_version
from icefall_ts.formats.files import write_bytes
from icefall_ts.losses import SequenceKLLoss, SequenceTargets
from icefall_ts.teachers.cuts import require_lhotse

FORMAT_VERSION = 1
_ARRAY, _INFO = "teacher_targets", "teacher_targets_info"
_TIME_TOLERANCE = 0.002  # Seconds; lhotse rounds times to samples.
_MAX_FRAME_RATE = 1000


def student_identity(loss: SequenceKLLoss) -> dict[str, Any]:
    """What targets must share with the loss that uses them, part by part, to name a mismatch."""
    if not isinstance(loss, SequenceKLLoss):
        raise InputError(f"stored targets belong to a SequenceKLLoss, not {type(loss).__name__}")
    compiler = adopt(loss.graph_compiler)
    return {
        "token table": hashlib.sha256(" ".join(compiler.tokens).encode()).hexdigest()[:12],
        "topology": compiler.topology.name,
        "tree": compiler.tree and compiler.tree.fingerprint[:12],
        "denominator graph": compiler.lang.token_lm.fingerprint[:12],
        "acoustic_scale": float(loss.acoustic_scale),
        "graph_scale": float(loss.graph_scale),
        "leaky_hmm": float(loss.leaky_hmm),
        # With a leak, a triphone teacher changes the student's graph.
        "use of triphone teacher_trees": loss.student_graph()[1] is not None,
    }


def first_difference(stored: Any, wanted: dict[str, Any]) -> str | None:
    """Such as "another tree (ab12, not cd34)"; None if they agree."""
    for name, value in wanted.items():
        found = stored.get(name) if isinstance(stored, dict) else None
        if found != value:
            if name in ("acoustic_scale", "graph_scale"):
                return f"another {name} ({found}, not {value}, after dividing by the temperature)"
            return f"another {name} ({found}, not {value})"
    return None


def sparsify(occupancy: Tensor, keep_mass: float, max_outputs: int) -> tuple[np.ndarray, float]:
    """Each frame's likeliest outputs, renormalised; and the mass that they had, over all frames.

    Args:
        occupancy: [T, C].
    """
    values, outputs = occupancy.cpu().double().topk(min(max_outputs, occupancy.size(1)), dim=1)
    kept = (values.cumsum(dim=1) - values < keep_mass) & (values > 1e-7)
    mass = (values * kept).sum(dim=1, keepdim=True)
    index = "<u2" if max(occupancy.shape) <= 2**16 else "<u4"
    layout = [("frame", index), ("output", index), ("probability", "<f2")]
    records = np.empty(int(kept.sum()), dtype=layout)
    records["frame"], records["output"] = kept.nonzero()[:, 0].numpy(), outputs[kept].numpy()
    records["probability"] = (values / mass)[kept].numpy()
    return records, float(mass.sum())


def attach(
    cut: Any, path: Path, records: np.ndarray, frames: int, offset: float, student: dict[str, Any]
) -> Any:
    """Write `records` to `path`, and return a copy of the cut that refers to them."""
    write_bytes(path, format_array(records))
    cut = copy.deepcopy(cut)
    tracks = _tracks(cut)
    if not tracks:
        raise InputError(f"cut {cut.id!r} holds nothing but padding")
    for _, track in tracks:
        track.custom = {k: v for k, v in (track.custom or {}).items() if k not in (_ARRAY, _INFO)}
    delay, owner = tracks[0]
    array = require_lhotse().array.Array("numpy_files", str(path.parent), path.name, [len(records)])
    owner.custom[_ARRAY] = array
    owner.custom[_INFO] = {
        "version": FORMAT_VERSION,
        "frames": frames,
        "offset": offset if math.isfinite(offset) else None,
        "timing": [owner.start, owner.duration, delay, cut.duration],
        "student": student,
    }
    return cut


def collate_targets(
    cuts: Iterable[Any],
    loss: SequenceKLLoss,
    supervision_segments: Tensor | None = None,
    num_outputs: int | None = None,
) -> SequenceTargets:
    """The stored targets of a batch, for `loss(scores, texts, targets=...)`.

    Noise may have been mixed into the cuts, and padding added on the right. Anything that moves
    their frames, and any other tree, graph or scale than the loss has, is refused.

    Args:
        cuts: one for each utterance; in icefall, `batch["supervisions"]["cut"]`.
        supervision_segments: icefall sorts a batch by duration; give these to follow that order.
        num_outputs: the student's, if it has more than its graph compiler uses.
    """
    batch, student = list(cuts), student_identity(loss)
    if supervision_segments is not None:
        order, first, _ = torch.as_tensor(supervision_segments).T.tolist()
        if sorted(order) != list(range(len(batch))) or any(first):
            raise InputError(
                "stored targets cover whole cuts, so each cut must be one segment from frame 0; "
                "use trim_to_supervisions() before making them, and do not concatenate cuts"
            )
        batch = [batch[index] for index in order]
    num_outputs = num_outputs or adopt(loss.graph_compiler).num_outputs
    loaded = [_load(cut, student, num_outputs) for cut in batch]
    lengths = [frames for _, frames, _ in loaded]
    occupancy = np.zeros((len(batch), max(lengths, default=0), num_outputs), dtype=np.float32)
    for dense, (records, _, _) in zip(occupancy, loaded):
        frame, probability = records["frame"], records["probability"].astype(np.float64)
        # Half precision leaves each frame's sum a little off one.
        dense[frame, records["output"]] = probability / np.bincount(frame, probability)[frame]
    offsets = torch.tensor([offset for _, _, offset in loaded], dtype=torch.float64)
    return SequenceTargets(torch.from_numpy(occupancy), torch.tensor(lengths).long(), offsets)


def _tracks(cut: Any) -> list[tuple[float, Any]]:
    """The cuts with data that a cut is mixed from, or itself, each with its delay in seconds."""
    found, stack = [], [(0.0, cut)]
    while stack:
        delay, part = stack.pop()
        if type(part).__name__ == "MixedCut":
            stack += [(delay + track.offset, track.cut) for track in reversed(part.tracks)]
        elif type(part).__name__ != "PaddingCut":
            found.append((delay, part))
    return found


def _load(cut: Any, student: dict[str, Any], num_outputs: int) -> tuple[np.ndarray, int, float]:
    """(records, frames, offset), after every check."""
    name = f"cut {cut.id!r}"
    owners = [(delay, track) for delay, track in _tracks(cut) if _INFO in (track.custom or {})]
    if not owners:
        raise InputError(f"{name} has no stored targets; use the cuts of `icefall-ts targets`")
    if len(owners) > 1:
        raise InputError(f"{name} joins {len(owners)} cuts with targets; do not concatenate them")
    (delay, owner), info = owners[0], owners[0][1].custom[_INFO]
    try:
        check_version(info["version"], FORMAT_VERSION, f"the targets of {name}")
        if difference := first_difference(info["student"], student):
            raise InputError(f"{name}: its targets were made for {difference}; make them again")
        *then, total = info["timing"]
        now = [owner.start, owner.duration, delay]
        if not np.allclose(then, now, 0, _TIME_TOLERANCE) or cut.duration < total - _TIME_TOLERANCE:
            raise InputError(
                f"{name}: its targets were made for another cut timing (start, duration and delay "
                f"{then}, not {now}); make targets after speed perturbation and truncation"
            )
        frames, offset = int(info["frames"]), info["offset"]
        # lhotse would open whatever storage the manifest names, and some kinds run commands.
        array = owner.custom[_ARRAY]
        records = parse_array(Path(array.storage_path, array.storage_key).read_bytes())
        if not (
            0 <= frames <= _MAX_FRAME_RATE * (cut.duration + 1)
            and records.shape == tuple(array.shape)
            and ((records["frame"] >= 0) & (records["frame"] < frames)).all()
            and ((records["output"] >= 0) & (records["output"] < num_outputs)).all()
            and ((records["probability"] > 0) & (records["probability"] <= 1)).all()
            and (offset is None or len(np.unique(records["frame"])) == frames)
        ):
            raise ValueError("the file does not match the manifest")
        return records, frames, math.inf if offset is None else float(offset)
    except InputError:
        raise
    except Exception as error:  # From lhotse, NumPy, or a manifest that was edited.
        raise InputError(f"{name}: its stored targets are missing or damaged: {error}") from error
