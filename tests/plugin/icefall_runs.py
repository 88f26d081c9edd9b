"""Runs the scripts of icefall's own recipes, shrunk, for a few steps on real speech."""

import re
import shutil
from functools import partial
from pathlib import Path

import pytest
import torch

from icefall_ts.compile import prepare_bpe_lang, prepare_phone_lang, token_sequences, write_token_lm
from icefall_ts.plugin import patch_recipe
from tests.plugin.conftest import run_script

SMALL = {
    "num_encoder_layers": 1,
    "num_decoder_layers": 1,
    "attention_dim": 16,
    "encoder_dim": 16,
    "encoder_out_dim": 16,
    "dim_feedforward": 16,
    "rnn_hidden_size": 24,
    "decoder_dim": 16,
    "joiner_dim": 16,
    "nhead": 2,
}
"""For the settings that are one number, whether they are flags or fixed in `get_params`."""

STACKS = {
    "num_encoder_layers": "1,1",
    "downsampling_factor": "1,2",
    "zipformer_downsampling_factors": "1,2",
    "num_heads": "2,2",
    "nhead": "2,2",
    "cnn_module_kernel": "7,7",
    "cnn_module_kernels": "7,7",
    "attention_dims": "16,16",
    **dict.fromkeys(
        ["encoder_dim", "encoder_dims", "feedforward_dim", "feedforward_dims"], "32,32"
    ),
    **dict.fromkeys(["encoder_unmasked_dim", "encoder_unmasked_dims"], "24,24"),
}

DATA = {
    "max_duration": 5,
    "bucketing_sampler": False,
    "num_buckets": 2,
    "num_workers": 0,
    "enable_musan": False,
    "full_libri": False,
    "tensorboard": False,
}


def write_an4(shared, folder, count=12, num_words=1):
    """Some short utterances as cuts.jsonl.gz, with lang_bpe and lang_phone for their words.

    They are equally long, since icefall's models see a batch's padding.
    """
    from lhotse import CutSet, Fbank, NumpyFilesWriter, Recording, SupervisionSegment

    root, cuts, seconds = shared / "corpora/an4", [], 0.6 + 0.5 * num_words
    names = (root / "etc/an4_train.fileids").read_text().split()
    lines = (root / "etc/an4_train.transcription").read_text().splitlines()
    for name, line in zip(names, lines):
        words = re.sub(r"</?s>|\(.*\)", "", line).split()
        if len(words) == num_words and len(cuts) < count:
            cut = Recording.from_file(root / "wav" / f"{name}.flac").to_cut()
            cut = cut.pad(seconds).truncate(duration=seconds)
            cut = cut.save_audio(folder / f"{len(cuts)}.wav")
            said = SupervisionSegment(
                cut.id, cut.recording_id, 0, cut.duration, text=" ".join(words)
            )
            cut.supervisions = [said]
            cuts.append(cut)
    stored = CutSet.from_cuts(cuts).compute_and_store_features(
        Fbank(), folder / "features", storage_type=NumpyFilesWriter
    )
    stored.to_file(folder / "cuts.jsonl.gz")
    texts = [" ".join(re.sub(r"</?s>|\(.*\)", "", line).split()) for line in lines]
    prepare_bpe_lang(folder / "lang_bpe", texts, vocab_size=40)
    prepare_phone_lang(folder / "lang_phone", root / "etc/an4.dic")
    for lang in folder.glob("lang_*"):
        write_token_lm(lang, token_sequences(lang, texts))
    return folder


class IcefallRecipe:
    """One recipe as it is and with the patch. Whatever manifest it asks for, it gets `cuts`."""

    def __init__(self, source, root, cuts, lang, **settings):
        self.source, self.root, self.cuts, self.code = source, root, cuts, root / "patched"
        self.lang = shutil.copytree(lang, root / lang.name)
        self.settings = settings
        patch_recipe(source).write_copy(self.code)

    def run(self, script, name, *flags, stock=False, **settings):
        """Returns what the last `compute_loss` of each step gave, in training and in validation."""
        import lhotse

        losses, load = {True: [], False: []}, lhotse.load_manifest_lazy
        paths = {"lang_dir": self.lang, "bpe_model": self.lang / "bpe.model"}
        paths |= {"tokens": self.lang / "tokens.txt", "exp_dir": self.root / name}
        wanted = DATA | {k: str(v) for k, v in paths.items()} | self.settings | settings
        with pytest.MonkeyPatch.context() as patch:
            for function in ("load_manifest", "load_manifest_lazy"):
                patch.setattr(lhotse, function, lambda *_: load(self.cuts))
            # lhotse omits an argument that the sampler of torch 1.13 demands.
            patch.setattr(torch.utils.data.Sampler, "__init__", lambda *_, **__: None)
            patch.setattr("icefall.utils.setup_logger", _make_its_folder)
            patch.chdir(self.root)
            (self.root / name).mkdir(exist_ok=True)
            prepare = partial(_prepare, wanted=wanted, losses=losses, patch=patch)
            run_script((self.source if stock else self.code) / script, *flags, prepare=prepare)
        return losses[True], losses[False]

    def train(self, name, *flags, **options):
        return self.run("train.py", name, "--num-epochs=1", *flags, **options)

    def checkpoint(self, name):
        (path,) = Path(self.root, name).glob("epoch-*.pt")
        return path


def _make_its_folder(log):
    Path(log).parent.mkdir(parents=True, exist_ok=True)


def _changed(values, wanted):
    changes = {}
    for key, value in values.items():
        sizes = STACKS if isinstance(value, str) and "," in value else SMALL
        if key in wanted or (key in sizes and value):
            changes[key] = wanted.get(key, sizes.get(key))
    return changes


def _move_lengths(model, patch):
    """AMI's train.py leaves that to DistributedDataParallel, and so fails on a single GPU."""
    forward = model.forward

    def moved(self, x, x_lens, **others):
        return forward(self, x, x_lens.to(x.device), **others)

    patch.setattr(model, "forward", moved)


def _prepare(module, wanted, losses, patch):
    import argparse

    get_params, parse_args = module.get_params, argparse.ArgumentParser.parse_args

    def small_params():
        params = get_params()
        params.update(_changed(params, wanted))
        return params

    def small_defaults(parser, *args):
        parser.set_defaults(**_changed({a.dest: a.default for a in parser._actions}, wanted))
        return parse_args(parser, *args)

    def noted(*args, **kwargs):
        result = compute_loss(*args, **kwargs)
        loss, *rest = result if isinstance(result, tuple) else [result]
        parts = dict(rest[0]) if rest and isinstance(rest[0], dict) else {}
        losses[kwargs["is_training"]].append({**parts, "loss": loss.item()})
        return result

    module.get_params = small_params
    if 'feature_lens = supervisions["num_frames"]\n' in Path(module.__file__).read_text():
        _move_lengths(module.Transducer, patch)
    patch.setattr(argparse.ArgumentParser, "parse_args", small_defaults)
    if compute_loss := getattr(module, "compute_loss", None):
        module.compute_loss = noted
