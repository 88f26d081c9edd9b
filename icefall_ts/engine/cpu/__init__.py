"""The `cpu` backend: compiled by Numba, vectorised, and threaded.

Scores on another device are copied here, and the result is copied back.
"""

import torch

from icefall_ts.engine.cpu import exact, scaled
from icefall_ts.engine.job import Job, Result, scaled_then_exact


def run(job: Job) -> Result:
    result = scaled_then_exact(job.to(torch.device("cpu")), scaled.run, exact.run)
    return result.to(job.log_probs.device)
