"""Passes of a trained model over a corpus, in shards: alignments, and frame scores.

Only one shard is in memory. Ranks divide the shards, and a rerun keeps those that are current.
"""

import hashlib
import itertools
import json
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.engine import Scores
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, write_text
from icefall_ts.formats.frame_scores import FRAME_SCORES, write_frame_scores
from icefall_ts.formats.shards import fill_shards, finished_shards
from icefall_ts.launch import rank_and_size
from icefall_ts.plugin.batches import feature_batches, transcript_of
from icefall_ts.plugin.ensemble import as_ensemble
from icefall_ts.plugin.recipe_model import RecipeModel
from icefall_ts.progress import progress
from icefall_ts.teachers.cuts import read_cuts
from icefall_ts.trees import TreeStats, save_alignments
from icefall_ts.trees.alignment import ALIGNMENTS
from icefall_ts.trees.stats import at_model_rate

logger = logging.getLogger(__name__)

STATS, UNALIGNED = "stats.npz", "unaligned.txt"


class CorpusPass:
    """
    Args:
        cuts: a lhotse manifest or Shar folder. Cuts without features get icefall's filterbanks.
        shard_size: cuts a shard.
        max_duration: seconds of speech a batch, padding included.
    """

    def __init__(
        self,
        trained: RecipeModel,
        cuts: PathLike,
        device: str | torch.device = "cpu",
        shard_size: int = 1000,
        max_duration: float = 200.0,
    ) -> None:
        if shard_size < 1 or not max_duration > 0:
            raise InputError("--shard-size and --max-duration must be above zero")
        self._trained, self._cuts, self._device = trained, cuts, device
        self._shard_size, self._max_duration = shard_size, max_duration
        self._network = as_ensemble([trained.model], [trained.outputs], trained.params).to(device)

    def store_scores(self, folder: PathLike) -> int | None:
        """The number of cuts scored; None while another rank is at work."""

        def make(shard: list[Any], stem: Path) -> dict[str, Any]:
            def frames() -> Iterator[tuple[str, np.ndarray]]:
                for cuts, _, scores in self._batches(shard):
                    rows = scores.log_probs.cpu().numpy()
                    for cut, padded, length in zip(cuts, rows, scores.host_lengths):
                        yield cut.id, padded[:length]

            write_frame_scores(stem.with_suffix(".npz"), frames(), self._trained.outputs.id)
            return {"cuts": len(shard)}

        facts = self._fill(folder, FRAME_SCORES, [], make)
        return None if facts is None else sum(each["cuts"] for each in facts)

    def store_alignments(self, folder: PathLike, context_width: int = 2) -> TreeStats | None:
        """Also writes stats.npz, to grow trees from. None while another rank is at work."""
        outputs, factor = self._trained.outputs, self._trained.params.subsampling_factor
        compiler = MmiTrainingGraphCompiler(
            self._trained.lang_dir, topology=outputs.topology, tree=outputs.tree
        )

        def make(shard: list[Any], stem: Path) -> dict[str, Any]:
            stats = TreeStats(outputs.tokens, context_width, compiler.topology.num_states)
            found, failures = {}, []
            for cuts, features, scores in self._batches(shard):
                texts = [transcript_of(cut) for cut in cuts]
                aligned = compiler.align(scores, [text or "" for text in texts])
                for row, (cut, text, alignment) in enumerate(zip(cuts, texts, aligned)):
                    if text is None:
                        failures.append(f"{cut.id} it has no transcript\n")
                    elif alignment is None:
                        cause = compiler.why_no_path(text, int(scores.host_lengths[row]))
                        failures.append(f"{cut.id} {cause or 'its scores forbid every path'}\n")
                    else:
                        found[cut.id] = alignment
                        rows = at_model_rate(features[row], alignment.num_frames, factor)
                        stats.add(rows, alignment)
            in_order = {cut.id: found[cut.id] for cut in shard if cut.id in found}
            save_alignments(stem.with_suffix(".npz"), in_order)
            stats.save(stem.with_suffix(".stats.npz"))
            write_text(stem.with_suffix(".txt"), "".join(failures))
            return {"cuts": len(shard), "unaligned": len(failures)}

        lang = self._trained.lang_dir
        words = [_hash((lang / name).read_bytes()) for name in ("words.txt", "L.pt")]
        facts = self._fill(folder, ALIGNMENTS, [compiler.fingerprint, *words, context_width], make)
        return None if facts is None else self._sum_up(Path(folder), facts)

    def _sum_up(self, folder: Path, facts: list[dict[str, Any]]) -> TreeStats:
        stems = finished_shards(folder, ALIGNMENTS)
        write_text(folder / UNALIGNED, "".join(s.with_suffix(".txt").read_text() for s in stems))
        cuts, lost = (sum(each[key] for each in facts) for key in ("cuts", "unaligned"))
        if lost == cuts:
            raise InputError(f"{self._cuts}: no cut was aligned; {folder / UNALIGNED} says why")
        if lost:
            logger.warning("%d of %d cuts were not aligned; see %s", lost, cuts, folder / UNALIGNED)
        stats = TreeStats.merge(TreeStats.load(stem.with_suffix(".stats.npz")) for stem in stems)
        stats.save(folder / STATS)
        return stats

    def _fill(
        self,
        folder: PathLike,
        kind: str,
        settings: Sequence[Any],
        make: Callable[[list[Any], Path], dict[str, Any]],
    ) -> list[dict[str, Any]] | None:
        made_by = [self._network.fingerprint, self._trained.outputs.id, *settings]
        rank, world_size = rank_and_size()
        stream = iter(progress(read_cuts(self._cuts), kind, unit="cut", disable=rank > 0))

        def identified() -> Iterator[tuple[str, list[Any]]]:
            while shard := list(itertools.islice(stream, self._shard_size)):
                described = json.dumps([made_by, [cut.to_dict() for cut in shard]], default=_hash)
                yield _hash(described.encode()), shard

        return fill_shards(folder, kind, identified(), make, rank, world_size)

    def _batches(self, shard: list[Any]) -> Iterator[tuple[list[Any], list[np.ndarray], Scores]]:
        bins = self._trained.params.feature_dim
        for cuts, features, padded in feature_batches(shard, bins, self._max_duration, self._cuts):
            try:
                (scores,) = self._network(padded.to(self._device), [len(x) for x in features])
            except InputError as error:
                raise InputError(f"the batch of cut {cuts[0].id!r}: {error}") from error
            yield cuts, features, scores


def _hash(data: Any) -> str:
    return hashlib.sha256(data if isinstance(data, bytes) else str(data).encode()).hexdigest()[:32]
