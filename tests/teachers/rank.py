"""One of the two processes of test_two_gloo_ranks."""

import json
import os
import sys
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from lhotse import CutSet
from lhotse.dataset import K2SpeechRecognitionDataset, SimpleCutSampler

from icefall_ts import Scores
from icefall_ts.teachers import collate_targets, generate_targets
from tests.teachers.helpers import Model, make_ensemble, make_loss


def run(lang, manifest, folder):
    rank, made, steps = int(os.environ["RANK"]), [], []
    dist.init_process_group("gloo", (folder / "meeting").as_uri(), rank=rank, world_size=2)

    default_barrier = dist.barrier

    def barrier(group=None):
        assert group is not None, "under NCCL, the default group would time out on a slow rank"
        default_barrier(group)

    def features(cut):
        made.append(cut.id)
        return cut.load_features()

    loss = make_loss(lang, teacher_weight=0.5)
    options = {"keep_mass": 1, "shard_size": 3, "features": features}
    with mock.patch.object(dist, "barrier", barrier):
        report = generate_targets(manifest, make_ensemble(), loss, folder / "targets", **options)

    student = torch.nn.parallel.DistributedDataParallel(Model().eval())
    sampler = SimpleCutSampler(CutSet.from_file(report.manifest), max_cuts=2, shuffle=True)
    dataset = K2SpeechRecognitionDataset(return_cuts=True)
    for batch in torch.utils.data.DataLoader(dataset, sampler=sampler, batch_size=None):
        said = batch["supervisions"]
        texts = ["Y " * 40] * len(said["text"]) if rank == 1 and steps else said["text"]
        student.zero_grad()
        scores = Scores(*student(batch["inputs"], said["num_frames"]))
        loss(scores, texts, targets=collate_targets(said["cut"], loss)).backward()
        gradient = student.module.output.weight.grad.tolist()
        ids = [cut.id for cut in said["cut"]]
        steps.append({"ids": ids, "dropped": loss.metrics["dropped"], "gradient": gradient})
    (folder / f"{rank}.json").write_text(json.dumps({"made": len(made), "steps": steps}))
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    run(*map(Path, sys.argv[1:]))
