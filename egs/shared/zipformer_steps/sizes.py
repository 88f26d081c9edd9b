"""The sizes of the experiments."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Size:
    """
    Attributes:
        first_epochs: of the first model, which every model with a tree starts from.
        epochs, teacher_epochs: of the student and its baselines, and of each teacher.
        average: a final model is the mean over so many last epochs; 0 takes the last update.
        validation: the cuts of dev on which training validates.
        aligned: the cuts of train from which trees are grown, and on which the baseline is refined.
        network, training: flags of train.py.
        batch_seconds: what `training` gives as --max-duration, or else icefall's default.
        is_small: whether the network and optimiser are those of small_network.py.
    """

    first_epochs: int
    epochs: int
    teacher_epochs: int
    num_teachers: int
    average: int
    leaves: int
    vocab_size: int
    validation: int
    aligned: int
    network: tuple[str, ...] = ()
    training: tuple[str, ...] = ()
    batch_seconds: int = 200
    is_small: bool = False


SIZES = {
    "small": Size(
        first_epochs=1,
        epochs=1,
        teacher_epochs=3,
        num_teachers=2,
        average=0,
        leaves=500,
        vocab_size=64,
        validation=32,
        aligned=1500,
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
            "--enable-spec-aug=false",
            "--base-lr=0.006",
        ),
        batch_seconds=50,
        is_small=True,
    ),
    "full": Size(
        first_epochs=5,
        epochs=25,
        teacher_epochs=25,
        num_teachers=4,
        average=10,
        leaves=2000,
        vocab_size=500,
        validation=2000,
        aligned=100_000,
    ),
}

_SMALL_TOKENS = replace(
    SIZES["small"],
    epochs=2,
    network=(
        "--num-encoder-layers=1,1",
        "--downsampling-factor=2,4",
        "--encoder-dim=96,96",
        "--encoder-unmasked-dim=96,96",
        "--feedforward-dim=128,128",
        "--num-heads=2,2",
        "--query-head-dim=24",
        "--cnn-module-kernel=15,15",
        "--decoder-dim=96",
        "--joiner-dim=96",
    ),
)

TOKEN_SIZES = {
    "small": _SMALL_TOKENS,
    "medium": replace(
        _SMALL_TOKENS,
        epochs=10,
        network=(
            "--num-encoder-layers=2,1",
            "--downsampling-factor=2,4",
            "--encoder-dim=192,192",
            "--encoder-unmasked-dim=192,192",
            "--feedforward-dim=384,384",
            "--num-heads=4,4",
            "--query-head-dim=24",
            "--cnn-module-kernel=15,15",
            "--decoder-dim=192",
            "--joiner-dim=192",
        ),
        training=(
            "--max-duration=400",
            "--num-buckets=8",
            "--enable-spec-aug=false",
            "--base-lr=0.006",
            "--tensorboard=false",
        ),
        batch_seconds=400,
    ),
}
"""Those of the experiment in `zipformer`."""
