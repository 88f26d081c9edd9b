"""The recurrent layers of the TDNN-LSTM."""

import torch
from torch import Tensor, nn


class ProjectedLstm(nn.Module):
    """An LSTM whose cells' outputs m are projected twice: to r = R m, which recurs, and p = P m.

    The gates see U r = (U R) m. So torch's fused LSTM runs it, given U R as its recurrent weights.
    """

    def __init__(self, inputs: int, cells: int, projection: int) -> None:
        super().__init__()
        self.from_input = nn.Linear(inputs, 4 * cells)
        self.from_recurrence = nn.Linear(projection, 4 * cells, bias=False)
        self.project = nn.Linear(cells, 2 * projection, bias=False)
        self.norm = nn.BatchNorm2d(2 * projection)
        nn.init.ones_(self.from_input.bias[cells : 2 * cells])  # The forget gates start open.

    def forward(self, hidden: Tensor) -> Tensor:
        """[B, 2 projection, 1, T] from [B, inputs, 1, T]."""
        frames = hidden.permute(0, 2, 3, 1).flatten(1, 2)
        # In bfloat16 CUDA has no LSTM cell up to torch 2.2, and later mostly none from cuDNN.
        wide = frames.float() if frames.dtype == torch.bfloat16 else frames
        with torch.autocast(frames.device.type, enabled=False):
            outputs = self._recur(wide)
        return self.norm(self.project(outputs.to(frames.dtype))[:, None].permute(0, 3, 1, 2))

    def _recur(self, frames: Tensor) -> Tensor:
        """m [B, T, cells] from [B, T, inputs]."""
        recurrent = self.project.weight[: self.from_recurrence.in_features]
        bias = self.from_input.bias
        weights = [self.from_input.weight, self.from_recurrence.weight @ recurrent, bias, 0 * bias]
        weights = [weight.to(frames.dtype) for weight in weights]
        state = frames.new_zeros(1, frames.size(0), self.project.in_features)
        # cuDNN gives gradients only if told that it trains. Adaptation needs them in eval mode.
        train = self.training or torch.is_grad_enabled()
        return torch.lstm(frames, (state, state), weights, True, 1, 0.0, train, False, True)[0]


class BidirectionalLstm(nn.Module):
    """Two projected LSTMs side by side. The second starts at each utterance's last real frame."""

    def __init__(self, inputs: int, cells: int, projection: int) -> None:
        super().__init__()
        self.forwards = ProjectedLstm(inputs, cells, projection)
        self.backwards = ProjectedLstm(inputs, cells, projection)

    def forward(self, hidden: Tensor, lengths: Tensor) -> Tensor:
        """[B, 4 projection, 1, T] from [B, inputs, 1, T]."""
        from_the_end = _reversed(self.backwards(_reversed(hidden, lengths)), lengths)
        return torch.cat([self.forwards(hidden), from_the_end], dim=1)


def _reversed(hidden: Tensor, lengths: Tensor) -> Tensor:
    """[B, width, 1, T] with each utterance's real frames in reverse order, and padding in place."""
    rows = hidden.permute(0, 2, 3, 1)
    frames = torch.arange(rows.size(2), device=hidden.device).view(1, 1, -1, 1)
    ends = lengths.to(hidden.device).view(-1, 1, 1, 1)
    sources = torch.where(frames < ends, ends - 1 - frames, frames)
    return rows.gather(2, sources.expand_as(rows)).permute(0, 3, 1, 2)
