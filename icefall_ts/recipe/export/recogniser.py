"""From an audio file to words, with an exported system."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
import torch
from scipy.ndimage import uniform_filter1d
from scipy.signal import resample_poly

from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.decode import BeamSearch, Lattice, rescore_lm
from icefall_ts.errors import InputError
from icefall_ts.formats.arpa import read_arpa
from icefall_ts.formats.ctm import TimedWord
from icefall_ts.formats.documents import read_json
from icefall_ts.formats.files import PathLike, read_bytes
from icefall_ts.progress import progress
from icefall_ts.recipe.data.batches import FRAME_SHIFT, Batch, Utterance
from icefall_ts.recipe.data.features import FRONT_END, FrontEnd, filterbanks
from icefall_ts.recipe.decoding.tuning import hypothesis, timed
from icefall_ts.recipe.export import folder as layout
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.networks import SUBSAMPLING

_LONGEST_PIECE = 4000  # In feature frames, as is the next.
_PAUSE = 20


class Recogniser:
    """The folder that `export_system` wrote. Its network is a program: load only one you trust."""

    def __init__(self, model_dir: PathLike) -> None:
        folder = Path(model_dir)
        if not (folder / layout.DESCRIPTION).is_file():
            raise InputError(
                f"{folder}: has no {layout.DESCRIPTION}; `icefall-ts export` makes one"
            )
        stored = read_json(folder / layout.DESCRIPTION)
        self._front_end = FrontEnd.load(folder / FRONT_END)
        self._graph = DecodingGraph.load(folder / layout.GRAPH)
        try:
            self._search = BeamSearch(self._graph, frame_shift=FRAME_SHIFT, **stored["beams"])
            self._weights = [float(stored["acoustic_scale"])]
            self._scales = {name: float(value) for name, value in stored["scales"].items()}
            hypothesis(Lattice.empty(), self._scales)  # It names a scale that is missing.
            rescoring = stored["rescoring"]
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{folder / layout.DESCRIPTION}: cannot be used: {error}") from error
        self._lm = read_arpa(folder / layout.RESCORING_LM) if rescoring else None
        try:
            self._network = layout.load_torchscript(read_bytes(folder / layout.NETWORK), "cpu")
        except RuntimeError as error:
            raise InputError(f"{folder / layout.NETWORK}: damaged or truncated network") from error

    def transcribe(
        self, paths: Sequence[PathLike], channel: int | None = None, same_speaker: bool = False
    ) -> Iterator[list[TimedWord]]:
        """The words of each file, which may have any sample rate, length and number of channels.

        Args:
            channel: counted from 0; by default, the mean of all.
            same_speaker: take the features' mean over all the files, not over each.
        """
        for group in [paths] if same_speaker else [[path] for path in paths]:
            rate, bins = self._front_end.sample_rate, self._front_end.bins
            files = [filterbanks(read_audio(path, rate, channel), rate, bins) for path in group]
            mean = np.concatenate(files).mean(0, dtype=np.float64)
            for path, rows in zip(group, files):
                yield self._words(self._front_end.normalise(rows, mean), Path(path).name)

    @torch.no_grad()
    def _words(self, features: np.ndarray, name: str) -> list[TimedWord]:
        words: list[TimedWord] = []
        for piece in progress(pieces(features), name, delay=5):
            batch = Batch.of([Utterance(name, features[piece])])
            with torch.jit.optimized_execution(False):  # It would recompile for every length.
                scores = Hardware().score(self._network, batch.features, batch.lengths)
            frames = {name: scores.log_probs[0, : int(scores.lengths[0])]}
            lattice = next(self._search.decode_corpus(frames, self._weights))[1].lattice
            if self._lm:
                lattice = rescore_lm(lattice, self._lm, self._graph)
            offset = piece.start / SUBSAMPLING * FRAME_SHIFT
            heard = timed(hypothesis(lattice, self._scales))
            words += [replace(word, start=word.start + offset) for word in heard]
        return words


def pieces(features: np.ndarray) -> list[slice]:
    """Cuts a long recording where it is quietest, which bounds the memory of the search."""
    loudness, cuts = uniform_filter1d(features.mean(1, dtype=np.float64), _PAUSE), [0]
    while len(features) - cuts[-1] > _LONGEST_PIECE:
        first = cuts[-1] + _LONGEST_PIECE // 2
        last = min(cuts[-1] + _LONGEST_PIECE, len(features) - _LONGEST_PIECE // 10)
        cuts.append(first + int(loudness[first:last].argmin()))
    return [slice(*ends) for ends in zip(cuts, [*cuts[1:], len(features)])]


def read_audio(path: PathLike, sample_rate: int, channel: int | None = None) -> np.ndarray:
    """[N]: one channel of a file, or the mean of all, resampled."""
    blocks = [np.zeros(0, np.float32)]
    try:
        with open(path, "rb") as file, soundfile.SoundFile(file) as audio:
            if channel is not None and not 0 <= channel < audio.channels:
                raise InputError(f"{path}: has channels 0 to {audio.channels - 1}, not {channel}")
            while len(block := audio.read(1 << 18, "float32", always_2d=True)):
                blocks.append(block.mean(1) if channel is None else block[:, channel].copy())
            rate = audio.samplerate
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except RuntimeError as error:
        reason = getattr(error, "error_string", str(error)).rstrip(".")
        raise InputError(
            f"{path}: unreadable audio: {reason}; WAV, FLAC, Ogg, Opus, MP3, AIFF and "
            "uncompressed SPHERE can be read"
        ) from error
    samples = np.concatenate(blocks)
    if not np.isfinite(samples).all() or not 1000 <= rate <= 1_000_000:
        raise InputError(
            f"{path}: damaged audio: its samples or its rate of {rate} Hz make no sense"
        )
    if rate == sample_rate or not len(samples):
        return samples
    common = math.gcd(rate, sample_rate)
    return resample_poly(samples, sample_rate // common, rate // common)
