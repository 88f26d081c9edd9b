"""The `cpu` backend: compiled by Numba, vectorised over utterances, and threaded."""

from icefall_ts.engine.cpu import exact, scaled
from icefall_ts.engine.job import Job, Result, scaled_then_exact
from icefall_ts.errors import InputError


def run(job: Job) -> Result:
    if job.log_probs.device.type != "cpu":
        raise InputError(f'the scores are on {job.log_probs.device}; use backend="torch" or "auto"')
    return scaled_then_exact(job, scaled.run, exact.run)
