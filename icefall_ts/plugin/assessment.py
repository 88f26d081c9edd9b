"""Decodes a dev set by each teacher and by their combinations, from their checkpoints."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from icefall_ts.combine import search_tokens
from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.compile.lang import read_tokens
from icefall_ts.compile.tokenizer import read_bpe_model
from icefall_ts.decode import BeamSearch
from icefall_ts.engine import Scores
from icefall_ts.errors import InputError, require
from icefall_ts.formats.files import PathLike
from icefall_ts.plugin.batches import feature_batches, transcript_of
from icefall_ts.plugin.checkpoints import Checkpoint
from icefall_ts.plugin.decoding import LATTICE_BEAM, tuned_scales
from icefall_ts.plugin.ensemble import as_ensemble, decoding_graph
from icefall_ts.plugin.recipe_model import RecipeModel, is_lf_mmi, recipe_builder
from icefall_ts.plugin.token_teachers import check_tokens, token_file, token_teachers
from icefall_ts.progress import progress
from icefall_ts.scoring import character_errors, word_errors
from icefall_ts.teachers import Retiming, timing_overlap
from icefall_ts.teachers.cuts import read_cuts

_WORD_START = "▁"
_TIMED_BATCHES = 5
_PASSES = 40


@dataclass
class System:
    """One teacher, or a way to combine them all.

    Attributes:
        flags: of train.py, for its student.
        words: what it recognised, by cut.
    """

    name: str
    flags: list[str]
    words: dict[str, list[str]]


@dataclass
class Assessment:
    """
    Attributes:
        overlap: the lowest `timing_overlap` of two teachers; None unless they have common frames.
        by_frames: whether the student's loss compares frames, as sequence KL does.
        by_characters: whether the tokens know no words, so that characters are scored.
    """

    reference: dict[str, list[str]]
    teachers: list[System]
    combinations: list[System]
    overlap: float | None
    by_frames: bool
    by_characters: bool = False

    def error_rate(self, system: System) -> float:
        count = character_errors if self.by_characters else word_errors
        return count(self.reference, system.words).wer


class DevSet:
    """
    Args:
        cuts: a lhotse manifest or Shar folder, with transcripts.
        max_duration: seconds of speech a batch, padding included.
    """

    def __init__(self, cuts: PathLike, device: str = "cpu", max_duration: float = 200.0) -> None:
        if not max_duration > 0:
            raise InputError("--max-duration must be above zero")
        self._path, self._cuts = cuts, list(read_cuts(cuts))
        self._device, self._max_duration = device, max_duration
        self.reference = {}
        for cut in self._cuts:
            if (text := transcript_of(cut)) is None:
                raise InputError(f"{cuts}: cut {cut.id!r} has no transcript to score against")
            self.reference[cut.id] = text.split()
        if not any(self.reference.values()):
            raise InputError(f"{cuts}: holds no words to score against")

    def heard_by(self, ensemble: nn.Module, bins: int) -> Iterator[tuple[list[str], Any, Any]]:
        """For each batch, the ids of its cuts, their frames of features, and the models' answer."""
        ensemble.to(self._device)
        batches = feature_batches(self._cuts, bins, self._max_duration, self._path)
        for cuts, features, padded in progress(batches, "dev", unit="batch"):
            lengths = [len(rows) for rows in features]
            yield [cut.id for cut in cuts], lengths, ensemble(padded.to(self._device), lengths)


def assess_on_tokens(
    paths: Sequence[PathLike],
    dev: DevSet,
    recipe_dir: PathLike,
    table: PathLike | None = None,
    head: str | None = None,
) -> Assessment:
    """CTC and transducer models, by `search_tokens`.

    Args:
        table: the BPE model or tokens.txt; by default the one that the first checkpoint names.
        head: of models that have several; by default the transducer.
    """
    if is_lf_mmi(recipe_dir):
        raise InputError(f"{recipe_dir}: LF-MMI models need a word n-gram by --lm, or a --graph")
    build, defaults = recipe_builder(recipe_dir)
    checkpoints = [Checkpoint.read(path) for path in paths]
    params = checkpoints[0].own_params(defaults)
    for checkpoint in checkpoints[1:]:
        check_tokens(checkpoint, params, "the first one's")
    table = table or token_file(params)
    if table is None:
        raise InputError(f"{paths[0]}: names no BPE model or tokens.txt here; give --tokens")
    spell, size, by_characters = _speller(table)
    params.setdefault("vocab_size", size)  # The conformers keep it in a variable of their own.
    if params.vocab_size > size:
        raise InputError(f"{table}: has {size} tokens, but {paths[0]} has {params.vocab_size}")
    models = [checkpoint.rebuild(build, params) for checkpoint in checkpoints]
    blank, with_head = params.get("blank_id", 0), ["--teacher-head", head] if head else []
    ensemble = token_teachers(models, params, head, wants_frames=False)

    teachers = [System(str(path), ["--teachers", str(path), *with_head], {}) for path in paths]
    flags = ["--teachers", *map(str, paths), *with_head, "--combine"]
    ways = ("product", "sum") if len(paths) > 1 else ()
    together = {way: System(f"All, by their {way}", [*flags, way], {}) for way in ways}
    overlaps: list[float] = []
    for names, lengths, heard in dev.heard_by(ensemble, params.feature_dim):
        limits = [length // params.get("subsampling_factor", 1) for length in lengths]
        searches = [(teacher, [own], "product") for teacher, own in zip(teachers, heard)]
        for system, members, way in [*searches, *((together[way], heard, way) for way in ways)]:
            found = search_tokens(members, limits, combine=way, blank=blank, max_passes=_PASSES)
            system.words.update(zip(names, map(spell, found)))
        if len(overlaps) < _TIMED_BATCHES:
            overlaps += _overlap(heard)
    overlap = sum(overlaps) / len(overlaps) if overlaps else None
    return Assessment(dev.reference, teachers, [*together.values()], overlap, False, by_characters)


def assess_on_a_graph(
    paths: Sequence[PathLike],
    dev: DevSet,
    recipe_dir: PathLike,
    lm: PathLike | None = None,
    graph: PathLike | None = None,
    lang_dir: PathLike | None = None,
) -> Assessment:
    """LF-MMI models, each system with the LM scale and word penalty that suit it best."""
    if not is_lf_mmi(recipe_dir):
        raise InputError(f"{recipe_dir}: --lm and --graph go only with an LF-MMI recipe")
    trained = [RecipeModel.load(path, recipe_dir, lang_dir) for path in paths]
    first, outputs = trained[0], [each.outputs for each in trained]
    for path, own in zip(paths, outputs):
        if not own.share_states(first.outputs):
            raise InputError(f"{path}: has {own}, and {paths[0]} has {first.outputs}")
    joint = decoding_graph(first.lang_dir, outputs, paths, lm, graph)
    search = BeamSearch(joint, lattice_beam=LATTICE_BEAM)
    trees, topology = [each.tree for each in outputs], first.outputs.topology
    compiler = MmiTrainingGraphCompiler(first.lang_dir, topology=topology, tree=trees[0])
    retime = Retiming("first", compiler, trees)

    teachers = [System(str(path), ["--teachers", str(path)], {}) for path in paths]
    flags = ["--teachers", *map(str, paths), "--retime"]
    together = [System("All", [*flags, "none"], {}), System("All, retimed", [*flags, "first"], {})]
    systems = [*teachers, *together] if len(paths) > 1 else teachers
    lattices: list[list[Any]] = [[] for _ in systems]
    ensemble = as_ensemble([each.model for each in trained], outputs, first.params)
    overlaps: list[float] = []
    for names, _, heard in dev.heard_by(ensemble, first.params.feature_dim):
        decoded = [search.decode(heard, alone) for alone in torch.eye(len(paths)).tolist()]
        if len(paths) > 1:
            decoded += [search.decode(heard), search.decode(retime(heard))]
        for kept, results in zip(lattices, decoded):
            kept += [(n, dev.reference[n], x.lattice) for n, x in zip(names, results)]
        if len(overlaps) < _TIMED_BATCHES:
            overlaps += _overlap(heard, compiler, trees)
    for system, found in zip(systems, lattices):
        lm_scale, penalty = tuned_scales(found, system.name).values()
        system.words = {n: list(x.best_path(lm_scale, 1.0, penalty).words) for n, _, x in found}
    overlap = sum(overlaps) / len(overlaps) if overlaps else None
    return Assessment(dev.reference, teachers, systems[len(paths) :], overlap, by_frames=True)


def _overlap(heard: Sequence[Any], compiler: Any = None, trees: Any = None) -> list[float]:
    """That of one batch, or nothing if these models have no frames to compare."""
    if len(heard) < 2 or not all(isinstance(each, Scores) for each in heard):
        return []
    if len({each.log_probs.size(1) for each in heard}) > 1:
        return []
    return [float(timing_overlap(heard, compiler, trees, warn_below=0).min())]


def _speller(table: PathLike) -> tuple[Callable[[list[int]], list[str]], int, bool]:
    """From token ids to words; the number of tokens; and whether they know no words."""
    if Path(table).suffix != ".model":
        symbols = read_tokens(table)
        by_characters = not any(_WORD_START in symbol for symbol in symbols)

        def spell(tokens: list[int]) -> list[str]:
            return "".join(symbols[token] for token in tokens).replace(_WORD_START, " ").split()

        return spell, len(symbols), by_characters
    pieces = read_bpe_model(table)
    if "bbpe" not in Path(table).name:
        return lambda tokens: pieces.decode(tokens).split(), len(pieces), False
    from_bytes = require("icefall", "Put its checkout on PYTHONPATH.").smart_byte_decode
    return lambda tokens: from_bytes(pieces.decode(tokens)).split(), len(pieces), True
