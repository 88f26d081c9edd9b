"""From an audio file to words, with an exported system."""

import logging
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.decode import BeamSearch, Lattice, rescore_lm
from icefall_ts.decode.blank import penalise_blank
from icefall_ts.deploy.onnx_network import load_onnx
from icefall_ts.errors import InputError, MissingDependencyError
from icefall_ts.formats.arpa import read_arpa
from icefall_ts.formats.audio import read_audio as read_audio
from icefall_ts.formats.ctm import TimedWord
from icefall_ts.formats.documents import read_json
from icefall_ts.formats.files import PathLike, read_bytes, writing_to
from icefall_ts.formats.torchscript import load_torchscript
from icefall_ts.progress import progress
from icefall_ts.recipe.data.batches import FEATURE_SHIFT, Batch, Utterance
from icefall_ts.recipe.data.features import FRONT_END, FrontEnd
from icefall_ts.recipe.decoding.tuning import hypothesis, timed
from icefall_ts.recipe.export import folder as layout
from icefall_ts.recipe.export.recording import Recording
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.settings.training import SUBSAMPLING

logger = logging.getLogger(__name__)

_LONGEST_PIECE = 4000  # In feature frames, as are the next three.
_SHORTEST_LAST_PIECE = 400
_PAUSE = 20
_SHORTEST_WORD = 10

_RUNTIMES = {
    "auto": (layout.ONNX_NETWORK, layout.NETWORK),
    "onnx": (layout.ONNX_NETWORK,),
    "torchscript": (layout.NETWORK,),
}


class Recogniser:
    """The folder that `export_system` wrote. Its network is a program: load only one you trust.

    Args:
        runtime: "onnx" or "torchscript". With "auto" it is ONNX, if the folder has that and
            onnxruntime is installed.
        keep_silence: decode files as they are, as the experiment did, and cut nothing out.
    """

    def __init__(
        self, model_dir: PathLike, runtime: str = "auto", keep_silence: bool = False
    ) -> None:
        folder, self._keep_silence = Path(model_dir), keep_silence
        if runtime not in _RUNTIMES:
            raise InputError(f"runtime must be one of {', '.join(_RUNTIMES)}, not {runtime!r}")
        if not (folder / layout.DESCRIPTION).is_file():
            raise InputError(
                f"{folder}: has no {layout.DESCRIPTION}; `icefall-ts export` makes one"
            )
        stored = read_json(folder / layout.DESCRIPTION)
        self._front_end = FrontEnd.load(folder / FRONT_END)
        self._graph = DecodingGraph.load(folder / layout.GRAPH)
        try:
            self._subsampling = int(stored.get("subsampling", SUBSAMPLING))
            shift = FEATURE_SHIFT * self._subsampling
            self._search = BeamSearch(self._graph, frame_shift=shift, **stored["beams"])
            self._weights = [float(stored["acoustic_scale"])]
            self._scales = {name: float(value) for name, value in stored["scales"].items()}
            hypothesis(Lattice.empty(), self._scales)  # It names a scale that is missing.
            rescoring, networks = stored["rescoring"], set(stored.get("networks", [layout.NETWORK]))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{folder / layout.DESCRIPTION}: cannot be used: {error}") from error
        self._lm = read_arpa(folder / layout.RESCORING_LM) if rescoring else None
        self._network = _load_network(folder, networks, _RUNTIMES[runtime])

    def transcribe(
        self, paths: Sequence[PathLike], channel: int | None = None, same_speaker: bool = False
    ) -> Iterator[list[TimedWord]]:
        """The words of each file, which may have any sample rate, length and number of channels.

        Args:
            channel: counted from 0; by default, the mean of all. Words name it as a CTM does,
                counting from 1.
            same_speaker: take the features' mean over all the files, not over each.
        """
        for result in self.transcribe_each(paths, channel, same_speaker):
            if isinstance(result, InputError):
                raise result
            yield result

    def transcribe_each(
        self, paths: Sequence[PathLike], channel: int | None = None, same_speaker: bool = False
    ) -> Iterator[list[TimedWord] | InputError]:
        """As `transcribe`, but a bad file gives its error in place of words, and the rest go on."""
        label = "1" if channel is None else str(channel + 1)
        for group in [paths] if same_speaker else [[path] for path in paths]:
            with writing_to(tempfile.gettempdir()), tempfile.TemporaryFile() as scratch:
                results = [self._read(path, channel, scratch) for path in group]
                read = [result for result in results if isinstance(result, Recording)]
                total = sum((each.total for each in read), np.zeros(self._front_end.bins))
                mean = total / max(sum(each.frames for each in read), 1)
                for result in results:
                    yield (
                        result
                        if isinstance(result, InputError)
                        else self._heard(result, mean, label)
                    )

    def _heard(
        self, recording: Recording, mean: np.ndarray, label: str
    ) -> list[TimedWord] | InputError:
        try:
            words = [replace(word, channel=label) for word in self._words(recording, mean)]
        except InputError as error:
            return InputError(f"{recording.path}: cannot be decoded: {error}")
        if recording.frames < _SHORTEST_WORD:
            logger.warning("%s: is silent, or too short to hold a word", recording.path)
        elif not words:
            logger.warning("%s: no word was recognised", recording.path)
        return words

    def _read(
        self, path: PathLike, channel: int | None, scratch: IO[bytes]
    ) -> Recording | InputError:
        try:
            return Recording(path, channel, self._front_end, scratch, self._keep_silence)
        except InputError as error:
            return error

    def _words(self, recording: Recording, mean: np.ndarray) -> Iterator[TimedWord]:
        if recording.frames < _SHORTEST_WORD:
            return
        first, ahead = 0, _LONGEST_PIECE + _SHORTEST_LAST_PIECE
        with progress(None, recording.name, total=recording.frames, unit="frame", delay=5) as bar:
            while first < recording.frames:
                features = self._front_end.normalise(recording.rows(first, ahead), mean)
                piece = features[pieces(features)[0]]
                offset = first * FEATURE_SHIFT
                for word in self._decode(piece, recording.name):
                    start, end = recording.times(offset + word.start, offset + word.end)
                    yield replace(word, start=start, duration=end - start)
                first += len(piece)
                bar.update(len(piece))

    @torch.no_grad()
    def _decode(self, features: np.ndarray, name: str) -> list[TimedWord]:
        batch = Batch.of([Utterance(name, features, subsampling=self._subsampling)])
        with torch.jit.optimized_execution(False):  # It would recompile for every length.
            scores = Hardware().score(self._network, batch.features, batch.lengths)
        frames = {name: scores.log_probs[0, : int(scores.lengths[0])]}
        penalised = penalise_blank(self._graph, [frames], self._scales.get("blank_penalty", 0.0))
        lattice = next(self._search.decode_corpus(penalised, self._weights))[1].lattice
        if self._lm:
            lattice = rescore_lm(lattice, self._lm, self._graph)
        return timed(hypothesis(lattice, self._scales))


def _load_network(folder: Path, written: set[str], wanted: Sequence[str]) -> Any:
    """The first of the files `wanted` that was exported, is still there, and can be run."""
    script = folder / layout.NETWORK
    if script.is_file() and not zipfile.is_zipfile(script):  # The folder was copied only in part.
        raise InputError(f"{script}: damaged or truncated network")
    paths = [folder / name for name in wanted if name in written and (folder / name).is_file()]
    for path in paths:
        data = read_bytes(path)
        try:
            return load_torchscript(data, "cpu") if path == script else load_onnx(data)
        except MissingDependencyError:
            if path == paths[-1]:
                raise
        except Exception as error:  # onnxruntime's errors share no other base.
            reason = " ".join(str(error).split())[:200]
            raise InputError(f"{path}: damaged or truncated network: {reason}") from error
    raise InputError(f"{folder}: has no {' or '.join(wanted)}; run `icefall-ts export` again")


def pieces(features: np.ndarray) -> list[slice]:
    """Cuts a long recording where it is quietest, which bounds the memory of the search."""
    loudness, cuts = uniform_filter1d(features.mean(1, dtype=np.float64), _PAUSE), [0]
    while len(features) - cuts[-1] > _LONGEST_PIECE:
        first = cuts[-1] + _LONGEST_PIECE // 2
        last = min(cuts[-1] + _LONGEST_PIECE, len(features) - _SHORTEST_LAST_PIECE)
        cuts.append(first + int(loudness[first:last].argmin()))
    return [slice(*ends) for ends in zip(cuts, [*cuts[1:], len(features)])]
