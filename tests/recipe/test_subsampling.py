"""Networks at other frame rates than a third, such as icefall's."""

import pytest
import torch

from icefall_ts import InputError
from icefall_ts.decode import read_lattices
from icefall_ts.formats.frame_scores import read_frame_scores
from icefall_ts.recipe import Recogniser, export_system, load_settings, run_experiment
from icefall_ts.recipe.models.networks import make_network
from icefall_ts.recipe.settings.training import ModelSettings
from icefall_ts.trees import load_alignments

OWN = "tests.recipe.own_network:LikeIcefall"
SMALL = {"width": 8, "cells": 4, "projection": 2, "bottleneck": 2}


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        (OWN, 4),
        *((name, n) for name in ("tdnn", "cnn-tdnn", "tdnn-lstm", "feed-forward") for n in (1, 4)),
    ],
)
def test_a_network_gives_a_frame_for_so_many_whatever_its_batch(name, factor):
    torch.manual_seed(0)
    network = make_network(8, 5, ModelSettings(name, subsampling=factor, **SMALL)).eval()
    torch.nn.init.normal_(getattr(network, "inner", network).output.weight)
    features, lengths = torch.randn(2, 48, 8), torch.tensor([41, 14])
    features *= torch.arange(48)[:, None] < lengths[:, None, None]
    scores, frames = network(features, lengths)
    assert scores.shape == (2, 48 // factor, 5)
    assert frames.tolist() == ([41, 14] if factor == 1 else [11, 4])
    alone = network(features[1:, :16], lengths[1:])[0]
    torch.testing.assert_close(alone[0, : frames[1]], scores[1, : frames[1]], atol=1e-4, rtol=1e-4)


def test_an_experiment_at_icefall_s_rate_keeps_its_times(an4_folder, tmp_path):
    flags = [
        "corpus.dev_speakers=1",
        f"model={{network: '{OWN}', subsampling: 4}}",
        "training={epochs: 2, precision: float32}",
        "tree={leaves: 30, min_count: 1}",
        "decoding={lm_scales: 1, word_penalties: 0}",
        "systems.baseline.trials=null",
        "systems.student={teachers: baseline, trials: null, teacher_weight: 0.5}",
    ]
    root, settings = tmp_path / "exp", load_settings("an4", ["recommended"], flags)
    run_experiment("an4", an4_folder, root, settings, systems=["student"], stop_stage=6)
    frames = 13  # Of half a second, at 40 ms.
    assert {x.num_frames for x in load_alignments(root / "alignments/train.npz").values()} == {
        frames
    }
    scores = read_frame_scores(root / "decode/student/dev/scores.npz")
    assert {len(each) for each in scores.values()} == {frames}
    lattices = read_lattices(root / "decode/student/dev/lattices.npz").values()
    assert [each.times.max() for each in lattices] == pytest.approx([0.04 * frames] * 2)

    export_system(root, tmp_path / "model", network=OWN, sherpa=False)
    audio = sorted(an4_folder.glob("wav/test/*/*"))[:1]
    for runtime in ("auto", "torchscript"):
        (words,) = Recogniser(tmp_path / "model", runtime, keep_silence=True).transcribe(audio)
        assert words and all(round(word.start / 0.04, 3).is_integer() for word in words)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("systems.student.model.subsampling=4", "student has 4 and teacher-1 has 3"),
        ("systems={student: null, teacher-2: {model: {subsampling: 4}}}", r"joint\.systems must"),
    ],
)
def test_systems_that_share_frames_need_one_rate(flag, message):
    with pytest.raises(InputError, match=message):
        load_settings("an4", assignments=[flag])
