"""The `torch` backend: tensor operations on any device.

No time loop waits for the device. The one wait of a pass comes after it, to learn whether any
utterance must be redone in wider arithmetic.
"""

from icefall_ts.engine.job import Job, Result, scaled_then_exact
from icefall_ts.engine.tensor import exact, scaled


def run(job: Job) -> Result:
    return scaled_then_exact(job, scaled.run, exact.run)
