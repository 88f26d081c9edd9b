"""The tasks that combine systems, other than a plain joint search."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from icefall_ts import combine
from icefall_ts.decode import read_lattices, write_lattices
from icefall_ts.formats.ctm import TimedWord, read_ctm
from icefall_ts.formats.documents import read_json
from icefall_ts.formats.files import read_bytes, read_lines, write_bytes
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.losses import LFMMILoss
from icefall_ts.progress import progress
from icefall_ts.recipe.data.batches import Utterance, plain_batches
from icefall_ts.recipe.decoding.searching import Search, SearchSpec, load_speech
from icefall_ts.recipe.decoding.tuning import Tuning, plain, timed, write_hypotheses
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
) -> None:
    """Rescore a joint search's lattices with a weight for each system and phone.

    Dev trains them, into weights.npz. Test is given that file as `weights`.
    """
    decoder, utterances = Search(spec), load_speech(features)
    graph = decoder.graph
    decoder.warm_up(utterances)
    with costed(folder):
        decoded = decoder.run(utterances, folder)
        if tuning.transcripts:
            held = list(decoded)
            model = combine.train_log_linear(
                graph,
                {name: lattice for name, lattice, _ in held},
                [{name: x[m] for name, _, x in held} for m in range(len(decoder.models))],
                read_transcripts(tuning.transcripts, "text"),
                combine.LogLinearModel.tied(graph, spec.weights),
                criterion=criterion,
                variance=variance,
            )
            model.save(folder / WEIGHTS)
            decoded = iter(held)
        else:
            model = combine.LogLinearModel.load(weights or folder / WEIGHTS)
        lattices = {
            name: lattice if lattice.is_empty else model.rescore(lattice, graph, scores, name)
            for name, lattice, scores in decoded
        }
    write_lattices(folder / "lattices.npz", lattices)
    tuning.finish(folder, lattices)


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
) -> None:
    """Adapt a system's features to each speaker on another's `hypotheses`, and search again.

    Args:
        lang, token_lm: the words of decoding and the denominator of training, which make lang/.
    """
    decoder, device = Search(spec), spec.hardware.device
    tree, topology = load_tree(spec.systems[0].tree), decoder.graph.topology
    for path in [*(lang / name for name in ("tokens.txt", "words.txt", "L.pt")), token_lm]:
        write_bytes(folder / "lang" / path.name, read_bytes(path))
    compiler = load_compiler(folder / "lang", topology=topology, tree=tree)
    loss = LFMMILoss(compiler, acoustic_scale=spec.weights[0])
    heard, utterances = read_transcripts(hypotheses, "text"), load_speech(features)
    cuts = (json.loads(line) for _, line in read_lines(manifest))
    speaker_of = {cut["id"]: cut["supervisions"][0].get("speaker", cut["id"]) for cut in cuts}
    speakers = defaultdict(list)
    for u in utterances:
        speakers[speaker_of[u.name]].append(replace(u, text=" ".join(heard[u.name])))

    adapted: dict[str, Utterance] = {}
    decoder.warm_up(utterances)
    with costed(folder):
        for own in progress(speakers.values(), "cross-adaptation", unit="speaker"):
            batches = list(plain_batches(own))
            given = [(batch.features.to(device), batch.lengths, batch.texts) for batch in batches]
            transform = combine.adapt_to_speaker(
                decoder.models[0], given, loss, stiffness=stiffness
            )
            for batch, (frames, lengths, _) in zip(batches, given):
                for u, rows in zip(batch.utterances, transform(frames, lengths).cpu().numpy()):
                    adapted[u.name] = Utterance(u.name, rows[: len(u.features)])
        decoded = decoder.run([adapted[u.name] for u in utterances], folder)
        lattices = {name: lattice for name, lattice, _ in decoded}
    write_lattices(folder / "lattices.npz", lattices)
    tuning.finish(folder, lattices)
