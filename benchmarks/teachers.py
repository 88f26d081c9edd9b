"""Timing overlap of the teachers of a finished experiment.

python benchmarks/teachers.py exp/an4
"""

import sys
from pathlib import Path

from icefall_ts import MmiTrainingGraphCompiler, TeacherEnsemble, Tree
from icefall_ts.recipe.data.batches import Batch, Split
from icefall_ts.recipe.models.checkpoints import load_model
from icefall_ts.teachers import timing_overlap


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


if __name__ == "__main__":
    main(Path(sys.argv[1]))
