"""The `triton` backend: a whole pass in two launches, and no wait for the device.

Triton is optional, so only `kernels` imports it, and is itself imported on first use.
"""

from icefall_ts.engine.gpu.sweep import run_together
from icefall_ts.engine.job import Job, Result


def run(job: Job) -> Result:
    return run_together([job])[0]
