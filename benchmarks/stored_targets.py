"""Size, accuracy, speed and memory of stored targets. Times are CPU time on one thread.

python -m benchmarks.stored_targets frames EXP_DIR     # The chain teachers of an experiment.
python -m benchmarks.stored_targets tokens AUDIO_DIR   # Whisper, cut down to 500 and 5,000 tokens.
python -m benchmarks.stored_targets memory CUTS        # So many tiny cuts.
"""

import pickle
import sys
import tempfile
import time
from multiprocessing.reduction import ForkingPickler
from pathlib import Path

import numpy as np
import torch
from lhotse import CutSet, MonoCut, NumpyFilesWriter, Recording, SupervisionSegment
from lhotse.dataset import K2SpeechRecognitionDataset, SpecAugment
from lhotse.features import Features

from benchmarks.measure import duration, median_time, print_table, resident_peak
from icefall_ts import (
    MmiTrainingGraphCompiler,
    PretrainedTeacher,
    Scores,
    SequenceKLLoss,
    TeacherEnsemble,
    TokenKLLoss,
    Tree,
)
from icefall_ts.recipe.data.batches import Batch, Split
from icefall_ts.recipe.models.checkpoints import load_model
from icefall_ts.teachers import (
    attach_targets,
    collate_targets,
    generate_targets,
    read_targets,
)
from icefall_ts.teachers.cuts import utterance_of
from icefall_ts.teachers.stored.pruning import packed_tokens, with_rest_spread
from icefall_ts.teachers.stored.sparse import sparsify
from icefall_ts.teachers.stored.store import unpack

SIZES = ["MB an hour", "As records", "Gradient differs by"]


def frames(exp: Path, scratch: Path) -> None:
    files = sorted(exp.glob("models/teacher-*/model.pt"))
    trees = [Tree.load(path) for path in sorted(exp.glob("trees/random/*.npz"))][: len(files)]
    ensemble = TeacherEnsemble([load_model(path) for path in files])
    greedy = Tree.load(exp / "trees/greedy/greedy.npz")
    compiler = MmiTrainingGraphCompiler(exp / "lang", topology="chain", tree=greedy)
    dev = Split(exp / "features/dev.npz", exp / "corpus/dev.txt").load()
    dev = dev[: int(np.searchsorted(np.cumsum([len(u.features) for u in dev]), 50_000))]
    batch, writer = Batch.of(dev), NumpyFilesWriter(scratch)
    cuts = [cut_with(u.name, u.features.astype(np.float32), writer) for u in dev]
    hours = sum(cut.duration for cut in cuts) / 3600
    teachers = ensemble(batch.features, batch.lengths)
    log_probs, lengths = load_model(exp / "models/baseline/model.pt")(batch.features, batch.lengths)

    rows = []
    for temperature in (1, 2):
        loss = SequenceKLLoss(compiler, trees, combine="product", temperature=temperature)
        report = generate_targets(cuts, ensemble, loss, scratch / str(temperature), padding=0.0)
        stored, live = list(read_targets(report.manifest.parent)), loss.targets(teachers)
        records = sum(
            sparsify(x[:n], 0.99, None)[0].nbytes for x, n in zip(live.occupancy, lengths)
        )
        kept, exact = (
            torch.autograd.grad(loss(Scores(log_probs, lengths), targets=each), log_probs)[0]
            for each in (collate_targets(stored, loss), live)
        )
        rows.append([str(temperature), *sizes(report.bytes, records, hours, kept, exact)])
    print_table(["Temperature", *SIZES], rows)
    print_table(["A batch of " + f"{3600 * hours:.0f} s", "Time"], batch_times(stored, loss))


def batch_times(cuts: list, loss: SequenceKLLoss) -> list[list[str]]:
    """The training process only maps the worker's shared memory, and asks for the targets."""
    dataset = K2SpeechRecognitionDataset(input_transforms=[SpecAugment()])
    loader = attach_targets(torch.utils.data.DataLoader(dataset, batch_size=None), loss, 3)
    batch = dataset[CutSet.from_cuts(cuts)]
    targets = loader.collate_fn(batch)["targets"]
    segments = targets.segments[targets.segments[:, 2].argsort(descending=True)]
    sent = [bytes(ForkingPickler.dumps(targets)) for _ in range(6)]
    works = {
        "`attach_targets`, in a worker": lambda: loader.collate_fn(batch),
        "`attach_targets`, in the training process": (
            lambda: pickle.loads(sent.pop()).for_loss(loss, segments)
        ),
        "`collate_targets(features=)`": lambda: collate_targets(
            batch["supervisions"]["cut"], loss, segments, features=batch["inputs"]
        ),
    }
    return [[name, duration(median_time(work, 5))] for name, work in works.items()]


def cut_with(name: str, features: np.ndarray, writer: NumpyFilesWriter) -> MonoCut:
    seconds, place = len(features) / 100, (writer.storage_path, writer.write(name, features))
    stored = Features(
        "normalised", *features.shape, 0.01, 16000, 0, seconds, writer.name, *place, name, 0
    )
    return MonoCut(
        name, 0, seconds, 0, [SupervisionSegment(name, name, 0, seconds, text="")], stored
    )


def sizes(size: int, records: int, hours: float, kept: torch.Tensor, exact: torch.Tensor) -> list:
    error = (kept - exact).norm() / exact.norm()
    return [f"{size / hours / 1e6:.1f}", f"{records / hours / 1e6:.1f}", f"{error:.1%}"]


def tokens(folder: Path, _: Path) -> None:
    """whisper-base teaches whisper-tiny, over the tokens that were said and the first others."""
    files = sorted(path for path in folder.rglob("*") if path.suffix in (".opus", ".flac", ".wav"))
    cuts = [Recording.from_file(path).to_cut().resample(16000) for path in files[::6][:12]]
    audio, logits, said = [utterance_of(cut) for cut in cuts], [], None
    with torch.no_grad():
        for name in ("base", "tiny"):
            whisper = PretrainedTeacher(f"openai/whisper-{name}", language="en").recogniser
            encoded = whisper.encode(audio)
            said = said or whisper.search(encoded, 1, banned=[])
            columns = list(
                dict.fromkeys([whisper.end, *(t for y in said for t in y), *range(5000)])
            )
            logits.append(whisper.logits(encoded, said)[..., columns[:5000]])
    ids, hours = [[columns.index(t) for t in y] for y in said], sum(c.duration for c in cuts) / 3600

    rows = []
    for size, temperature in ((500, 2), (5000, 1), (5000, 2), (5000, 3)):
        loss = TokenKLLoss(temperature=temperature)
        live, student = loss.targets([logits[0][..., :size]], ids), logits[1][..., :size].clone()
        stored, total, records = live.clone(), 0, 0
        for row, (cut, y) in enumerate(zip(cuts, ids)):
            p = live[row, : len(y) + 1].exp()
            packed = packed_tokens(p.numpy(), cut.duration, 0.99, None)[0]
            stored[row, : len(p)] = torch.tensor(
                with_rest_spread(unpack(packed, len(p), size + 1))
            ).log()
            total, records = total + len(packed), records + sparsify(p, 0.99, None)[0].nbytes
        kept, exact = (
            torch.autograd.grad(loss(student.requires_grad_(), ids, targets=each), student)[0]
            for each in (stored, live)
        )
        rows.append([str(size), str(temperature), *sizes(total, records, hours, kept, exact)])
    print_table(["Tokens", "Temperature", *SIZES], rows)


class Tiny(torch.nn.Module):
    def forward(self, features, lengths):
        return features.log_softmax(2), lengths


def memory(count: Path, scratch: Path) -> None:
    """Peak resident memory, after making the targets and after joining them to cuts by id."""
    cuts = (MonoCut(f"cut-{number}", 0, 0.04, 0) for number in range(int(str(count))))
    x, start = torch.randn(4, 3, generator=torch.manual_seed(0)), time.process_time()
    generate_targets(cuts, TeacherEnsemble([Tiny()]), TokenKLLoss(), scratch, features=lambda _: x)
    print(f"made: {resident_peak():.0f} MB, {time.process_time() - start:.0f} s")
    (cut,) = read_targets(scratch, CutSet.from_cuts([MonoCut("cut-0", 0, 0.04, 0)]))
    assert cut.has_custom("token_targets")
    files = sum(path.is_file() for path in scratch.rglob("*"))
    print(f"joined: {resident_peak():.0f} MB, {time.process_time() - start:.0f} s; {files} files")


if __name__ == "__main__":
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as temporary:
        run = {"frames": frames, "tokens": tokens, "memory": memory}[sys.argv[1]]
        run(Path(sys.argv[2]), Path(temporary))
