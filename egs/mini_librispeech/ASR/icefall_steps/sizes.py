"""The two sizes of the experiment."""

from dataclasses import dataclass

from icefall_steps.scratch import Edit, shrinking


@dataclass(frozen=True)
class Size:
    """
    Attributes:
        start_epochs: so many come first, without SpecAugment, and once for each seed.
        average: the final model is the mean over so many last epochs.
        teacher_epochs, teacher_average: the same for the teachers, which may train for longer.
        network, training: flags of icefall's scripts.
    """

    vocab_size: int
    normalise: bool
    epochs: int
    start_epochs: int
    average: int
    teacher_epochs: int
    teacher_average: int
    network: tuple[str, ...] = ()
    training: tuple[str, ...] = ()
    edits: tuple[Edit, ...] = ()


SIZES = {
    "small": Size(
        vocab_size=64,
        normalise=True,
        epochs=11,
        start_epochs=3,
        average=2,
        teacher_epochs=20,
        teacher_average=6,
        network=(
            "--num-encoder-layers=1,1",
            "--zipformer-downsampling-factors=2,2",
            "--encoder-dims=96,96",
            "--encoder-unmasked-dims=96,96",
            "--feedforward-dims=192,192",
            "--attention-dims=48,48",
            "--nhead=2,2",
            "--cnn-module-kernels=15,15",
        ),
        training=(
            "--max-duration=50",
            "--num-buckets=8",
            "--num-workers=0",
            "--base-lr=0.025",
            "--lr-batches=2000",
            "--average-period=10",
            "--tensorboard=false",
        ),
        edits=shrinking(channels=(8, 16, 16), ctc_steps=1000, hurry=10),
    ),
    "full": Size(
        vocab_size=500,
        normalise=False,
        epochs=90,
        start_epochs=0,
        average=20,
        teacher_epochs=90,
        teacher_average=20,
    ),
}
