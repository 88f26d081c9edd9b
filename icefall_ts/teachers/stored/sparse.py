"""The earlier formats of targets: for each cut, a file of (frame, output, probability) records."""

import numpy as np
from torch import Tensor


def sparsify(
    occupancy: Tensor, keep_mass: float, max_outputs: int | None
) -> tuple[np.ndarray, float]:
    """Each frame's likeliest outputs, renormalised; and the mass that they had, over all frames.

    Args:
        occupancy: [T, C].
    """
    size = occupancy.size(1)
    values, outputs = occupancy.cpu().double().topk(min(max_outputs or size, size), dim=1)
    kept = (values.cumsum(dim=1) - values < keep_mass) & (values > 1e-7)
    mass = (values * kept).sum(dim=1, keepdim=True)
    index = "<u2" if max(occupancy.shape) <= 2**16 else "<u4"
    layout = [("frame", index), ("output", index), ("probability", "<f2")]
    records = np.empty(int(kept.sum()), dtype=layout)
    records["frame"], records["output"] = kept.nonzero()[:, 0].numpy(), outputs[kept].numpy()
    records["probability"] = (values / mass)[kept].numpy()
    return records, float(mass.sum())


def densify(records: np.ndarray, frames: int, num_outputs: int) -> np.ndarray:
    """[frames, num_outputs]. Records that do not fit are a ValueError."""
    frame, output = records["frame"].astype(np.int64), records["output"]
    probability = records["probability"].astype(np.float64)
    if not (
        ((frame >= 0) & (frame < frames)).all()
        and ((output >= 0) & (output < num_outputs)).all()
        and ((probability > 0) & (probability <= 1)).all()
    ):
        raise ValueError("the file does not match the manifest")
    dense = np.zeros((frames, num_outputs), dtype=np.float32)
    # Half precision leaves each frame's sum a little off one.
    dense[frame, output] = probability / np.bincount(frame, probability)[frame]
    return dense
