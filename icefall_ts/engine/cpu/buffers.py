"""A job's tensors as the NumPy arrays that the kernels take."""

import numpy as np
import torch

from icefall_ts.engine.job import Job, Result


class Buffers:
    """The inputs of a job, and room for its result. Those not wanted have no frames."""

    def __init__(self, job: Job) -> None:
        self.log_probs = job.log_probs.contiguous().numpy()
        batch, frames, _ = self.log_probs.shape
        self.wants_covariance = job.accuracy is not None
        unused = np.empty((batch, 0, 1), self.log_probs.dtype)
        self.accuracy = unused if job.accuracy is None else job.accuracy.contiguous().numpy()
        # NumPy asks for huge pages, which makes a large fresh array much cheaper than torch's.
        self.occupancy = np.empty((batch, frames, job.num_targets), self.log_probs.dtype)
        self.covariance = np.empty_like(self.occupancy) if self.wants_covariance else unused
        self.log_z = np.full(batch, -np.inf)
        self.expected_score = np.zeros(batch)
        self.wants_parts, self.parts = bool(job.mixtures), [np.zeros(0)] * batch

    def clear(self, utterance: int, first_frame: int = 0) -> None:
        self.occupancy[utterance, first_frame:] = 0
        self.covariance[utterance, first_frame:] = 0

    def result(self) -> Result:
        return Result(
            torch.from_numpy(self.log_z),
            torch.from_numpy(self.occupancy),
            torch.from_numpy(self.expected_score),
            torch.from_numpy(self.covariance) if self.wants_covariance else None,
            torch.from_numpy(np.concatenate(self.parts)) if self.wants_parts else None,
        )
