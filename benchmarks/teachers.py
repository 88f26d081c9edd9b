"""Timing overlap and stored targets of the teachers of a finished experiment.

python benchmarks/teachers.py exp/an4
"""

import sys
import tempfile
from pathlib import Path

import torch
from lhotse import CutSet, MonoCut

from icefall_ts import MmiTrainingGraphCompiler, Scores, SequenceKLLoss, TeacherEnsemble, Tree
from icefall_ts.recipe.data.batches import Batch, Split
from icefall_ts.recipe.models.checkpoints import load_model
from icefall_ts.teachers import collate_targets, generate_targets, timing_overlap


def main(exp: Path) -> None:
    trees = [Tree.load(path) for path in sorted(exp.glob("trees/random/random-*.npz"))]
    files = sorted(exp.glob("models/teacher-*/model.pt"))
    ensemble = TeacherEnsemble([load_model(path) for path in files])
    greedy = Tree.load(exp / "trees/greedy/greedy.npz")
    compiler = MmiTrainingGraphCompiler(exp / "lang", topology="chain", tree=greedy)
    dev = {u.name: u for u in Split(exp / "features/dev.npz", exp / "corpus/dev.txt").load()}
    batch = Batch.of(list(dev.values())[:: max(len(dev) // 32, 1)])
    teachers = ensemble(batch.features, batch.lengths)

    overlap = timing_overlap(teachers, compiler, trees, warn_below=0)
    print(f"overlap of two teachers: {overlap.min():.2f} to {overlap[overlap < 1].max():.2f}")
    for shift in (1, 2, 3):
        pair = [teachers[0], teachers[0].with_log_probs(teachers[0].log_probs.roll(shift, 1))]
        overlap = timing_overlap(pair, compiler, trees[:1] * 2, warn_below=0)
        print(f"a teacher and itself, {shift} frames late: {overlap[0, 1]:.2f}")

    loss = SequenceKLLoss(compiler, trees)
    student = load_model(exp / "models/baseline/model.pt").eval()
    log_probs, lengths = student(batch.features, batch.lengths)

    def gradient(**teaching: object) -> torch.Tensor:
        return torch.autograd.grad(loss(Scores(log_probs, lengths), **teaching), log_probs)[0]

    exact = gradient(teachers=teachers)
    cuts = [MonoCut(name, 0, len(u.features) / 100, 0) for name, u in dev.items()]
    for keep_mass in (0.9, 0.99, 0.999):
        with tempfile.TemporaryDirectory() as folder:
            report = generate_targets(
                *(cuts, ensemble, loss, folder),
                keep_mass=keep_mass,
                features=lambda cut: dev[cut.id].features,
                padding=0.0,
            )
            stored = {cut.id: cut for cut in CutSet.from_file(report.manifest)}
            targets = collate_targets([stored[u.name] for u in batch.utterances], loss)
        error = (gradient(targets=targets) - exact).norm() / exact.norm()
        print(f"keep_mass {keep_mass}: {report}; gradient differs by {error:.1%}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
