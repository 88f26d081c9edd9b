"""Audio, a network that hears something in it, and the words of sherpa-onnx and of our search."""

import numpy as np
import torch

from icefall_ts.decode import BeamSearch, penalise_blank
from icefall_ts.formats import read_symbols
from icefall_ts.recipe.data.features import filterbanks

RATE, BINS = 16000, 23


def tones(seed, seconds=0.6, rate=RATE):
    """Quiet noise under a tone that changes every 50 ms."""
    rng = np.random.default_rng(seed)
    pitch = rng.uniform(0.01, 0.45, round(20 * seconds)).repeat(rate // 20)
    samples = 0.2 * np.sin(2 * np.pi * pitch.cumsum()) + 0.01 * rng.normal(size=len(pitch))
    return samples.astype(np.float32)


class Listener(torch.nn.Module):
    """Random scores for every third frame, mild enough for sherpa-onnx's fixed beam."""

    def __init__(self, num_outputs, bins=BINS):
        super().__init__()
        torch.manual_seed(0)
        self.layer = torch.nn.Linear(bins, num_outputs)

    def forward(self, features, lengths):
        return 2 * self.layer(features[:, ::3]).sin(), (lengths + 2) // 3


def served(sherpa, folder, recordings, rate=RATE, bins=BINS):
    """The words that sherpa-onnx finds in each recording, all in one batch."""
    recogniser = sherpa.OfflineRecognizer.from_zipformer_ctc(
        model=str(folder / "model.onnx"),
        tokens=str(folder / "tokens.txt"),
        ctc_graph=str(folder / "HLG.fst"),
        sample_rate=rate,
        feature_dim=bins,
    )
    streams = [recogniser.create_stream() for _ in recordings]
    for stream, samples in zip(streams, recordings):
        stream.accept_waveform(rate, samples)
    recogniser.decode_streams(streams)
    spelling = {index: word for word, index in read_symbols(folder / "words.txt").items()}
    return [tuple(spelling[index] for index in stream.result.words) for stream in streams]


@torch.no_grad()
def searched(network, graph, recordings, rate=RATE, blank_penalty=0.0, **scales):
    """Our decoder's results, from lhotse's filterbanks."""
    scores = {}
    for index, samples in enumerate(recordings):
        features = torch.from_numpy(filterbanks(samples, rate, BINS))
        scores[str(index)] = network(features[None], torch.tensor([len(features)]))[0][0].numpy()
    search = BeamSearch(graph, beam=100, lattice_beam=0, **scales)
    return [x for _, x in search.decode_corpus(penalise_blank(graph, [scores], blank_penalty))]
