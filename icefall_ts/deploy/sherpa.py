"""The folder that sherpa-onnx serves: a network, its graph and their two symbol tables."""

import copy
from contextlib import ExitStack
from pathlib import Path

import torch
from torch import Tensor, nn

from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.deploy.hlg import to_hlg, write_output_tokens
from icefall_ts.deploy.onnx_network import network_to_onnx, noise
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, atomic_path, write_bytes
from icefall_ts.formats.openfst import write_binary_fst
from icefall_ts.formats.symbols import write_symbols

FILES = ("model.onnx", "tokens.txt", "words.txt", "HLG.fst")

# Encoders that subsample in stages treat odd and even lengths differently at each stage.
_CHECKED_LENGTHS = ([100, 61], [23], [250, 400, 31], [129], [134], [143], [1501])


def export_for_sherpa(
    network: nn.Module,
    graph: DecodingGraph,
    folder: PathLike,
    *,
    num_features: int = 80,
    lm_scale: float = 1.0,
    word_penalty: float = 0.0,
    blank_penalty: float = 0.0,
    sample_rate: int = 16000,
) -> None:
    """Write model.onnx, tokens.txt, words.txt and HLG.fst for `from_zipformer_ctc`.

    No file is replaced until all four are whole.

    Args:
        network: from lhotse's default filterbanks [N, T, F] and their lengths [N] to log scores
            [N, T', C] and their lengths [N]. Any normalisation must be part of it. A copy is
            exported, on the CPU and in evaluation mode.
        graph: built with the network's topology and tree.
        num_features: F.
        lm_scale, word_penalty, blank_penalty: as in `write_hlg`.
        sample_rate: of the training audio. It is only noted in the file's metadata.
    """
    if Path(folder, "L.pt").exists():
        raise InputError(
            f"{folder}: is a lang directory, whose tokens.txt would be replaced; choose another"
        )
    if not isinstance(network, nn.Module):
        raise InputError(f"the network must be an nn.Module, not a {type(network).__name__}")
    hlg = to_hlg(graph, lm_scale, word_penalty, blank_penalty)
    network = copy.deepcopy(network).cpu().eval()
    _check_outputs(network, graph, num_features)
    metadata = {
        "model_type": "zipformer2_ctc",  # It stands for any network with this interface.
        "version": "1",
        "sample_rate": str(sample_rate),
        "bins": str(num_features),
        "topology": graph.topology,
    }
    data = network_to_onnx(
        _InSherpasTypes(network).eval(), num_features, _CHECKED_LENGTHS, metadata
    )
    with ExitStack() as stack:
        model, tokens, words, fst = (
            stack.enter_context(atomic_path(Path(folder, name))) for name in FILES
        )
        write_bytes(model, data)
        write_output_tokens(tokens, graph)
        write_symbols(words, graph.vocabulary.word_ids)
        write_binary_fst(fst, hlg)


class _InSherpasTypes(nn.Module):
    """sherpa-onnx reads the outputs as float32 and int64, whatever their types are."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, x: Tensor, x_lens: Tensor) -> tuple[Tensor, Tensor]:
        scores, lengths = self.network(x, x_lens)
        return scores.float(), lengths.long()


@torch.no_grad()
def _check_outputs(network: nn.Module, graph: DecodingGraph, num_features: int) -> None:
    """sherpa-onnx checks no shapes, and would read past the end of scores that are too few."""
    for lengths in _CHECKED_LENGTHS[:2]:
        given = f"features [{len(lengths)}, {max(lengths)}, {num_features}] of lengths {lengths}"
        try:
            result = network(*noise(lengths, num_features))
        except Exception as error:  # A user's network may fail in any way.
            reason = " ".join(str(error).split())[:200]
            raise InputError(
                f"the network fails on {given}; is num_features right? {reason}"
            ) from error
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if not (is_pair and all(map(torch.is_tensor, result))):
            raise InputError("the network must give two tensors: scores [N, T', C] and lengths [N]")
        scores, frames = result
        if (
            scores.ndim != 3
            or len(scores) != len(lengths)
            or frames.shape != (len(lengths),)
            or frames.max() > scores.size(1)
        ):
            raise InputError(
                f"from {given}, the network must give scores [N, T', C] and lengths [N] of at most "
                f"T', not scores {list(scores.shape)} and lengths {frames.flatten()[:4].tolist()}"
            )
        if scores.size(2) != graph.num_outputs[0]:
            raise InputError(
                f"the network has {scores.size(2)} outputs, but the graph expects "
                f"{graph.num_outputs[0]}; build it with that model's tree and topology"
            )
