"""The tasks that combine systems, other than a plain joint search."""

import functools
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from icefall_ts import combine
from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.decode import Lattice, read_lattices, write_lattices
from icefall_ts.decode.blank import penalise_blank
from icefall_ts.formats.ctm import TimedWord, read_ctm
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import read_bytes, read_lines, write_bytes
from icefall_ts.formats.transcripts import Transcripts, read_transcripts
from icefall_ts.losses import LFMMILoss
from icefall_ts.progress import progress
from icefall_ts.recipe.data.batches import Utterance, plain_batches
from icefall_ts.recipe.decoding.searching import Search, SearchSpec, load_speech
from icefall_ts.recipe.decoding.tuning import SCALES, Tuning, plain, timed, write_hypotheses
from icefall_ts.recipe.models.system import load_compiler, load_tree
from icefall_ts.recipe.runner.cost import costed

WEIGHTS = "weights.npz"
_ROVER_GRID = {"alpha": (0.0, 0.5, 1.0), "null_confidence": (0.3, 0.6, 0.9)}


def combine_lattices(
    folder: Path,
    method: str,
    lattices: Sequence[Path],
    member_scales: Sequence[Path],
    weights: Sequence[float],
    tuning: Tuning,
) -> None:
    """MBR combination or CNC. Each member keeps its own scales, and one factor flattens all."""
    systems = [read_lattices(path) for path in lattices]
    members = [read_json(path)["chosen"] for path in member_scales]
    merge = combine.mbr_combine if method == "mbr" else combine.cnc_combine

    def combined(posterior_scale: float) -> dict[str, list[TimedWord]]:
        lm_scales, penalties = (
            [posterior_scale * member[name] for member in members]
            for name in ("lm_scale", "word_penalty")
        )
        results = merge(systems, weights, lm_scales, posterior_scale, penalties)
        return {name: timed(results[name]) for name in results}

    grid = {"posterior_scale": tuning.settings.posterior_scales}
    chosen = tuning.choose(folder, grid, lambda **point: plain(combined(**point)))
    with costed(folder):
        hypotheses = combined(**chosen)
    write_hypotheses(folder, hypotheses)


def vote(folder: Path, ctms: Sequence[Path], weights: Sequence[float], tuning: Tuning) -> None:
    """ROVER. Dev chooses how much the confidences count."""
    systems = [read_ctm(path) for path in ctms]

    def voted(alpha: float, null_confidence: float) -> dict[str, list[TimedWord]]:
        return combine.rover_combine(systems, weights, alpha, null_confidence)

    chosen = tuning.choose(folder, _ROVER_GRID, lambda **point: plain(voted(**point)))
    with costed(folder):
        hypotheses = voted(**chosen)
    write_hypotheses(folder, hypotheses)


def log_linear(
    folder: Path,
    spec: SearchSpec,
    features: Path,
    tuning: Tuning,
    criterion: str,
    variance: float,
    weights: Path | None = None,
    variances: Sequence[float] = (),
    manifest: Path | None = None,
    search: str = "rescore",
) -> None:
    """Decode with a weight for each system and phone: rescore joint lattices, or search again.

    Dev trains them, into weights.npz. Test is given that file as `weights`.

    Args:
        variances, manifest: the speakers of dev are held out in turn to choose one of these, in
            place of `variance`. Each speaker is then decoded with weights trained on the others.
    """
    decoder = Search(spec)
    utterances = load_speech(features, decoder.subsampling)
    graph = decoder.graph
    scores: list[dict[str, np.ndarray]] = [{} for _ in spec.systems]

    def with_tied_weights(blank_penalty: float = 0.0) -> dict[str, Lattice]:
        found = {}
        with costed(folder):
            for name, lattice, own in decoder.run(utterances, folder, blank_penalty):
                found[name] = lattice
                for system, frames in zip(scores, own):
                    system[name] = frames
        return found

    def rescored(name: str, lattice: Lattice, own: Sequence[np.ndarray]) -> Lattice:
        if lattice.is_empty:
            return lattice
        penalised = penalise_blank(graph, [{name: frames} for frames in own], penalty)
        return models[name].rescore(lattice, graph, [system[name] for system in penalised], name)

    decoder.warm_up(utterances)
    if tuning.transcripts:
        chosen, tied = tuning.choose_search(folder, tuning.blank_grid, with_tied_weights)
        penalty = chosen.get("blank_penalty", 0.0)
        lm_weight = tuning.best_scales(folder, tied)["lm_scale"] if variances else 1.0
        examples = _Examples(
            graph,
            tied,
            penalise_blank(graph, scores, penalty),
            read_transcripts(tuning.transcripts, "text"),
            combine.LogLinearModel.tied(graph, spec.weights, lm_weight),
        )
        with costed(folder, resumes=True):
            if variances and manifest:
                validation = examples.cross_validate(folder, criterion, variances, manifest)
                models, chosen["variance"] = validation.held_out, validation.variance
            else:
                models = dict.fromkeys(tied, examples.train(folder, criterion, variance))
        first_pass = ((name, tied[name], [system[name] for system in scores]) for name in tied)
    else:
        chosen = read_json(tuning.scales or folder / SCALES)["chosen"]
        penalty = chosen.get("blank_penalty", 0.0)
        model = combine.LogLinearModel.load(weights or folder / WEIGHTS)
        models = {utterance.name: model for utterance in utterances}

    with costed(folder, resumes=tuning.transcripts is not None):
        if search == "joint":
            lattices = _search_with_weights(decoder, utterances, folder, penalty, models)
        else:
            decoded = first_pass if tuning.transcripts else decoder.run(utterances, folder, penalty)
            lattices = {name: rescored(name, lattice, own) for name, lattice, own in decoded}
    write_lattices(folder / "lattices.npz", lattices)
    tuning.finish(folder, lattices, chosen)


@dataclass(frozen=True, eq=False)
class _Examples:
    """What log-linear weights are trained on. Both ways of training write weights.npz."""

    graph: DecodingGraph
    lattices: Mapping[str, Lattice]
    scores: Sequence[Mapping[str, np.ndarray]]
    references: Transcripts
    prior: combine.LogLinearModel

    def train(self, folder: Path, criterion: str, variance: float) -> combine.LogLinearModel:
        model = combine.train_log_linear(**vars(self), criterion=criterion, variance=variance)
        model.save(folder / WEIGHTS)
        return model

    def cross_validate(
        self, folder: Path, criterion: str, variances: Sequence[float], manifest: Path
    ) -> combine.CrossValidation:
        validation = combine.cross_validate_log_linear(
            **vars(self), speakers=_speakers(manifest), variances=variances, criterion=criterion
        )
        validation.model.save(folder / WEIGHTS)
        record = {"variances": [*validation.errors], "errors": [*validation.errors.values()]}
        write_json(folder / "validation.json", record | {"by_speaker": validation.by_speaker})
        return validation


def _search_with_weights(
    decoder: Search,
    utterances: Sequence[Utterance],
    folder: Path,
    blank_penalty: float,
    models: Mapping[str, combine.LogLinearModel],
) -> dict[str, Lattice]:
    """Each utterance's lattice from a joint search with its own one of `models`."""
    found: dict[str, Lattice] = {}
    for model in dict.fromkeys(models.values()):
        own = [utterance for utterance in utterances if models[utterance.name] is model]
        found |= {name: x for name, x, _ in decoder.run(own, folder, blank_penalty, model)}
    return {utterance.name: found[utterance.name] for utterance in utterances}


def cross_adapt(
    folder: Path,
    spec: SearchSpec,
    features: Path,
    tuning: Tuning,
    hypotheses: Path,
    manifest: Path,
    lang: Path,
    token_lm: Path,
    stiffness: float,
    l2_weights: Sequence[float] = (),
) -> None:
    """Adapt a system's features to each speaker on some `hypotheses`, and search again.

    Args:
        hypotheses: transcripts, or a .ctm file, whose words then count by their confidence.
        lang, token_lm: the words of decoding and the denominator of training, which make lang/.
        stiffness, l2_weights: the L2 weight, or the candidates from which dev chooses it.
    """
    decoder, device = Search(spec), spec.hardware.device
    tree, topology = load_tree(spec.systems[0].tree), decoder.graph.topology
    for path in [*(lang / name for name in ("tokens.txt", "words.txt", "L.pt")), token_lm]:
        write_bytes(folder / "lang" / path.name, read_bytes(path))
    compiler = load_compiler(folder / "lang", topology=topology, tree=tree)
    loss = LFMMILoss(compiler, acoustic_scale=spec.weights[0])
    heard: Mapping[str, str | Sequence[TimedWord]]
    if hypotheses.suffix == ".ctm":
        heard = read_ctm(hypotheses)
    else:
        heard = {name: " ".join(x) for name, x in read_transcripts(hypotheses, "text").items()}
    utterances = load_speech(features, decoder.subsampling)
    speaker_of, speakers = _speakers(manifest), defaultdict(list)
    for utterance in utterances:
        speakers[speaker_of[utterance.name]].append(utterance)

    @functools.lru_cache(maxsize=1)  # All blank penalties are tried before the next weight.
    def adapt(l2_weight: float) -> list[Utterance]:
        adapted: dict[str, Utterance] = {}
        for own in progress(speakers.values(), "cross-adaptation", unit="speaker"):
            batches = list(plain_batches(own))
            given = [
                (
                    batch.features.to(device),
                    batch.lengths,
                    [heard[u.name] for u in batch.utterances],
                )
                for batch in batches
            ]
            transform = combine.adapt_to_speaker(
                decoder.models[0], given, loss, l2_weight=l2_weight, frame_shift=decoder.frame_shift
            )
            for batch, (frames, lengths, _) in zip(batches, given):
                for u, rows in zip(batch.utterances, transform(frames, lengths).cpu().numpy()):
                    adapted[u.name] = replace(u, features=rows[: len(u.features)])
        return [adapted[utterance.name] for utterance in utterances]

    def search_with(l2_weight: float = stiffness, blank_penalty: float = 0.0) -> dict[str, Lattice]:
        with costed(folder):
            return {name: x for name, x, _ in decoder.run(adapt(l2_weight), folder, blank_penalty)}

    decoder.warm_up(utterances)
    grid: dict[str, Sequence[float]] = {"l2_weight": l2_weights} if l2_weights else {}
    chosen, lattices = tuning.choose_search(folder, grid | tuning.blank_grid, search_with)
    write_lattices(folder / "lattices.npz", lattices)
    tuning.finish(folder, lattices, chosen)


def _speakers(manifest: Path) -> dict[str, str]:
    """By utterance. One that names no speaker is its own."""
    cuts = (json.loads(line) for _, line in read_lines(manifest))
    return {cut["id"]: cut["supervisions"][0].get("speaker", cut["id"]) for cut in cuts}
