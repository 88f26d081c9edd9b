"""The training criteria, each as a function from a batch and its scores to a loss."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts import losses
from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.decode import TrainingLattice, nbest_paths, read_lattices, sample_paths
from icefall_ts.engine.scores import Scores
from icefall_ts.formats.arpa import ArpaModel
from icefall_ts.recipe.data.batches import Batch, Utterance
from icefall_ts.recipe.data.letters import are_letters
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.hybrid import FeedForward, log_state_priors
from icefall_ts.recipe.models.system import TrainedSystem
from icefall_ts.recipe.settings.experiment import ON_LATTICES, ON_TOKENS, STOCK_MMI, SystemSettings
from icefall_ts.recipe.training.base import Criterion, Taught, Teachers
from icefall_ts.recipe.training.copies import OnCopies
from icefall_ts.recipe.training.on_tokens import token_criterion
from icefall_ts.recipe.training.stock import StockMmiLoss
from icefall_ts.recipe.training.word_lists import load_word_lists
from icefall_ts.trees import Alignment

# Their scores are log posteriors over priors, which a penalty on size would only flatten.
_NORMALISED = ("feed-forward", "tandem")


class Mmi(Criterion):
    def __init__(self, compiler: MmiTrainingGraphCompiler, **options: Any) -> None:
        super().__init__(losses.LFMMILoss(compiler, **options))


class _Stock(Criterion):
    def __call__(self, scores: Scores, batch: Batch) -> Tensor:
        return self.loss(scores, batch.texts)


def make_criterion(
    compiler: MmiTrainingGraphCompiler,
    settings: SystemSettings,
    teachers: Sequence[TrainedSystem],
    hardware: Hardware,
    utterances: Sequence[Utterance],
    lattices: Sequence[Path],
    word_lm: ArpaModel | None = None,
) -> Criterion:
    """
    Args:
        utterances: the training set, for the state priors.
        lattices: the student's for a lattice criterion, and each teacher's, or its stored
            lists, for word KL.
        word_lm: for word KL with `shared_lm`.
    """
    name, training, ensemble = settings.criterion, settings.training, Teachers(teachers, hardware)
    taught: dict[str, Any] = {
        "weights": settings.weights or None,
        "teacher_weight": settings.teacher_weight,
    }
    if name in ON_TOKENS:
        return token_criterion(compiler, settings, ensemble)
    if name in ("cross-entropy", "frame-kl"):
        alignments = [u.alignment for u in utterances if u.alignment is not None]
        return _OnFrames(compiler, settings, ensemble, alignments)

    options: dict[str, Any] = {
        "acoustic_scale": settings.acoustic_scale,
        "graph_scale": settings.graph_scale,
        "leaky_hmm": 0.0 if name in ON_LATTICES else training.leaky_hmm,
        "xent_weight": training.xent_weight,
        "l2_weight": 0.0 if settings.model.network in _NORMALISED else training.l2_weight,
        "tolerance": training.tolerance,
    }
    risk: dict[str, Any] = {
        "mmi_weight": settings.mmi_weight,
        "silence_scale": settings.silence_scale,
    }
    if name == STOCK_MMI:
        return _Stock(StockMmiLoss(compiler, settings.beam_size, options["l2_weight"]))
    if name in ("mmi", "bmmi"):
        return Mmi(compiler, boost=settings.boost if name == "bmmi" else 0.0, **options)
    if name == "smbr":
        return Criterion(losses.LFSMBRLoss(compiler, **risk, **options))
    if name == "word-kl":
        if settings.shared_lm:
            options |= {"word_lm": word_lm, "normalise": settings.normalise}
        if settings.reads_word_lists:  # In word KL a temperature flattens only the teachers.
            options["posterior_scale"] = 1 / settings.temperature
        return _OnWords(losses.WordKLLoss(compiler, **taught, **options), settings, lattices)
    if teachers:
        options |= taught | {"teacher_trees": ensemble.trees, "combine": settings.combine}
    if name in ("sequence-kl", "lattice-kl", "arc-kl"):
        options |= {"temperature": settings.temperature, "balanced": settings.balanced}
    if settings.copies:
        return OnCopies(losses.SequenceKLLoss(compiler, **options))
    if name == "sequence-kl":
        kind = _OnAnySpeech if settings.augmentation.voiding_transcripts else _OnSequences
        return kind(losses.SequenceKLLoss(compiler, **options), ensemble)

    loss: losses.SequenceLoss
    options["pronunciations"] = settings.pronunciations
    if name == "lattice-mmi":
        loss = losses.LatticeMMILoss(compiler, **options)
    elif name in ("lattice-smbr", "lattice-mpe"):
        unit = "state" if name == "lattice-smbr" else "phone"
        loss = losses.LatticeMBRLoss(compiler, unit=unit, **risk | options)
    else:
        marks = settings.marks if name == "arc-kl" else "state"
        loss = losses.LatticeKLLoss(compiler, marks=marks, **options)
    return _OnLattices(loss, ensemble, lattices[0])


def dev_criterion(compiler: MmiTrainingGraphCompiler, settings: SystemSettings) -> Criterion:
    """Minus the log posterior of the transcript: LF-MMI, where a graph can give that."""
    has_letters = settings.criterion in ON_TOKENS and are_letters(compiler.lang)
    if settings.model.is_transducer or has_letters:
        return token_criterion(compiler, SystemSettings("ctc"), Teachers([], Hardware()))
    return Mmi(compiler)


class _OnSequences(Taught):
    def _supervision(self, batch: Batch) -> dict[str, Any]:
        return super()._supervision(batch) | {"teachers": self.teachers.score(batch)}


class _OnAnySpeech(Taught):
    """Sequence KL without transcripts. Its cross-entropy term learns the teachers' occupancy."""

    def _supervision(self, batch: Batch) -> dict[str, Any]:
        return {"teachers": self.teachers.score(batch)}


class _OnLattices(Taught):
    def __init__(self, loss: losses.SequenceLoss, teachers: Teachers, lattices: Path) -> None:
        super().__init__(loss, teachers)
        self._lattices = {n: TrainingLattice(each) for n, each in read_lattices(lattices).items()}

    def __call__(self, scores: Scores, batch: Batch) -> Tensor:
        lattices = [self._lattices[utterance.name] for utterance in batch.utterances]
        taught = {"teachers": self.teachers.score(batch)} if self.teachers.models else {}
        return self.loss(scores, batch.texts, lattices, **taught)


class _OnFrames(Taught):
    """Cross-entropy and frame KL. Scores are scaled likelihoods, so the priors go back on."""

    def __init__(
        self,
        compiler: MmiTrainingGraphCompiler,
        settings: SystemSettings,
        teachers: Teachers,
        alignments: Sequence[Alignment],
    ) -> None:
        topology, tokens = compiler.topology, compiler.tokens
        own, *others = (topology.fit(tree, tokens) for tree in (compiler.tree, *teachers.trees))
        maps = [
            None
            if tree.fingerprint == own.fingerprint
            else losses.TreeMap.estimate(compiler, tree, alignments)
            for tree in others
        ]
        loss = losses.FrameKLLoss(
            compiler,
            tree_maps=maps,
            weights=settings.weights or None,
            temperature=settings.temperature,
            balanced=settings.balanced,
            hard_weight=1 - settings.teacher_weight if others else 1.0,
        )
        super().__init__(loss, teachers)
        self._log_priors = [
            log_state_priors(
                (topology.aligned(tree, each) for each in alignments),
                topology.num_outputs(tree, tokens),
            ).to(teachers.hardware.device)
            for tree in (own, *others)
        ]

    def prepare(self, model: nn.Module) -> None:
        if isinstance(model, FeedForward):  # Any other network learns to take them off.
            model.log_prior.copy_(self._log_priors[0])

    def __call__(self, scores: Scores, batch: Batch) -> Tensor:
        student, *teachers = (
            each.with_log_probs(each.log_probs + log_prior)
            for each, log_prior in zip([scores, *self.teachers.score(batch)], self._log_priors)
        )
        return self.loss(student, batch.texts, teachers=teachers, alignments=batch.alignments)


class _OnWords(Criterion):
    """Word KL from the teachers' lattices: their n-best lists, or new samples at every step."""

    def __init__(
        self, loss: losses.SequenceLoss, settings: SystemSettings, lattices: Sequence[Path]
    ) -> None:
        super().__init__(loss)
        self._size, self._scale = settings.num_hypotheses, 1 / settings.temperature
        self._draws = settings.hypotheses == "samples"
        self._teachers: list[dict[str, Any]] = []
        for path in lattices:
            if settings.reads_word_lists:
                self._teachers.append(load_word_lists(path))
                continue
            found = read_lattices(path)
            self._teachers.append(
                found if self._draws else {n: self._best(found[n]) for n in found}
            )

    def _supervision(self, batch: Batch) -> dict[str, Any]:
        teachers = [[each[u.name] for u in batch.utterances] for each in self._teachers]
        if self._draws:
            teachers = [[self._drawn(lattice) for lattice in each] for each in teachers]
        return super()._supervision(batch) | {"teachers": teachers}

    def _best(self, lattice: Any) -> dict[str, float]:
        paths = nbest_paths(lattice, self._size, self._scale, self._scale)
        return {" ".join(path.words): path.score for path in paths}

    def _drawn(self, lattice: Any) -> list[str]:
        seed = int(torch.randint(2**31, ()))  # Torch is seeded for each epoch.
        paths = sample_paths(lattice, self._size, self._scale, self._scale, seed=seed)
        return [" ".join(path.words) for path in paths]
