import numpy as np
import torch
from torch import nn

from icefall_ts import MmiTrainingGraphCompiler, SequenceKLLoss, TeacherEnsemble, TokenKLLoss
from tests.toy import random_tree

TREES = [random_tree("chain", width, seed) for seed, width in enumerate([2, 2, 3])]


class Model(nn.Module):
    """A third of the frame rate, and no frame sees another."""

    def __init__(self, num_outputs=16, seed=0, stride=3):
        super().__init__()
        torch.manual_seed(seed)
        self.stride, self.drop, self.output = stride, nn.Dropout(0.5), nn.Linear(4, num_outputs)

    def forward(self, x, lengths):
        scores = 3 * self.output(self.drop(x[:, :: self.stride]))
        return scores.log_softmax(-1), (lengths + self.stride - 1) // self.stride


def make_ensemble():
    return TeacherEnsemble([Model(tree.num_leaves, seed) for seed, tree in enumerate(TREES[1:], 1)])


def make_loss(lang, tree=TREES[0], **options):
    compiler = MmiTrainingGraphCompiler(lang, topology="chain", tree=tree)
    return SequenceKLLoss(compiler, TREES[1:], **options)


def write_cuts(folder, count=8):
    from lhotse import CutSet, Features, MonoCut, SupervisionSegment

    random, cuts = np.random.default_rng(0), []
    for index in range(count):
        name, frames = f"../cut {index}", 24 + 3 * (index * 5 % 7)
        np.save(folder / f"{index}.npy", random.normal(size=(frames, 4)).astype(np.float32))
        stored = ("numpy_files", str(folder), f"{index}.npy")
        features = Features("fbank", frames, 4, 0.01, 16000, 0, frames / 100, *stored, name, 0)
        said = [SupervisionSegment(name, name, 0, frames / 100, text="X Y")]
        cuts.append(MonoCut(name, 0, frames / 100, 0, said, features))
    CutSet.from_cuts(cuts).to_file(folder / "cuts.jsonl.gz")
    return folder / "cuts.jsonl.gz"


def features_of(cuts):
    parts = [torch.from_numpy(cut.load_features()) for cut in cuts]
    return nn.utils.rnn.pad_sequence(parts, True), torch.tensor([len(part) for part in parts])


class ToneReader(nn.Module):
    """A CTC model that reads its five outputs off the first bins of `tone_cuts`."""

    def __init__(self, stride=4, sureness=8.0):
        super().__init__()
        self.stride, self.sureness = stride, nn.Parameter(torch.tensor(sureness))

    def forward(self, x, lengths):
        frames = x[:, self.stride // 2 :: self.stride, :5][:, : x.size(1) // self.stride]
        scores = (self.sureness * frames.clamp(0, 1)).log_softmax(-1)
        return scores, torch.div(lengths, self.stride, rounding_mode="floor")


def tone_cuts(folder, durations):
    """Cuts of noise, whose 24 features name the blank or one of two tokens every 160 ms."""
    import soundfile
    from lhotse import Features, Recording, SupervisionSegment

    random, cuts = np.random.default_rng(0), []
    for index, seconds in enumerate(durations):
        name, frames = f"cut-{index}", round(100 * seconds)
        values = random.normal(size=(frames, 24)).astype(np.float32)
        outputs = random.integers(1, 3, frames).cumsum() % 3
        values[:, :5] = np.eye(5)[outputs.repeat(16)[:frames]] + 0.02 * values[:, :5]
        np.save(folder / f"{name}.npy", values)
        soundfile.write(folder / f"{name}.wav", random.normal(0, 0.1, 160 * frames), 16000)
        cut = Recording.from_file(folder / f"{name}.wav").to_cut()
        stored = ("numpy_files", str(folder), f"{name}.npy")
        cut.features = Features(
            "kaldi-fbank", frames, 24, 0.01, 16000, 0, seconds, *stored, name, 0
        )
        cut.supervisions = [SupervisionSegment(name, name, 0, seconds, text="X Y")]
        cuts.append(cut)
    return cuts


def batch_of(cuts, *transforms):
    """lhotse's batch, and its supervision segments as icefall makes them."""
    from lhotse import CutSet
    from lhotse.dataset import K2SpeechRecognitionDataset

    dataset = K2SpeechRecognitionDataset(input_transforms=list(transforms), return_cuts=True)
    batch = dataset[CutSet.from_cuts(cuts)]
    said = batch["supervisions"]
    segments = torch.stack(
        [said["sequence_idx"], said["start_frame"] // 4, said["num_frames"] // 4], 1
    )
    return batch, segments[segments[:, 2].argsort(descending=True)].int()


def spelled(cut):
    """Features on which a `ToneReader` hears the outputs 1, 0 and 2."""
    return np.eye(5, dtype=np.float32)[[1, 0, 2]].repeat(4, axis=0)


def kept_folder_arguments(kind, lang):
    """The cuts, teachers and loss from which the folders of targets in tests/data were made."""
    from lhotse import MonoCut, SupervisionSegment

    said = [SupervisionSegment(f"u{n}", f"u{n}", 0, 0.12, text="X") for n in (1, 2)]
    cuts = [MonoCut(each.id, 0, 0.12, 0, [each]) for each in said]
    loss = TokenKLLoss() if kind == "tokens" else SequenceKLLoss(MmiTrainingGraphCompiler(lang))
    options = {"shard_size": 1, "features": spelled, "tokenize": lambda _: [1, 2]}
    return (cuts, TeacherEnsemble([ToneReader()]), loss), options
