"""On a GPU, tests/on_a_device checks the gradient itself."""

import pytest
import torch

from icefall_ts.losses import StudentRecorder
from icefall_ts.losses.native_ctc import ctc_gradient_error
from icefall_ts.plugin import TokenTraining


def test_torch_is_never_given_the_targets_that_cudnn_takes(monkeypatch):
    real, seen = torch.ctc_loss, []
    public = torch.nn.functional.ctc_loss

    def spy(log_probs, targets, *others):
        seen.append(targets.dtype)
        return real(log_probs, targets, *others)

    monkeypatch.setattr(torch, "ctc_loss", spy)
    assert ctc_gradient_error("cpu") == 0 and set(seen) == {torch.int32}
    seen.clear()
    assert TokenTraining().forward(ctc_gradient_error, {}, True)("cpu") == 0
    with pytest.raises(KeyError), StudentRecorder():
        ctc_gradient_error("cpu")
        raise KeyError
    assert seen == [torch.int64] * 4 and torch.nn.functional.ctc_loss is public
