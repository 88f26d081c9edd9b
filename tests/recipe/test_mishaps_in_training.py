"""An overflow in float16, and an error on one of several ranks."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from icefall_ts.cli.main import main
from icefall_ts.recipe.models.checkpoints import read_checkpoint
from tests.recipe.test_training import NETWORK, history, monophone

OVERFLOWING = f"{NETWORK}=tests.recipe.own_network:Overflowing"

float16 = pytest.mark.skipif(torch.__version__ < "2.3", reason="float16 on a CPU needs torch 2.3")


@float16
def test_an_overflow_is_counted_and_skipped(an4_folder, tmp_path, caplog):
    flags = [OVERFLOWING, "training.precision=float16", "model.options={steps: [2, 3], dev: true}"]
    assert main(monophone(an4_folder, tmp_path / "exp", *flags)) == 0
    epochs = history(tmp_path / "exp")["epochs"]
    assert [epoch["overflows"] for epoch in epochs] == [1, 1, 0]
    assert all(0 < epoch[key] < 10 for epoch in epochs for key in ("loss", "dev_mmi"))
    assert caplog.text.count("Overflow in float16") == 2
    saved = read_checkpoint(tmp_path / "exp/models/monophone/epoch-3.pt")
    assert all(value.isfinite().all() for value in saved["model"].values())
    assert saved["grad_scaler"]["scale"] == 2**10


@pytest.mark.parametrize(
    ("precision", "message"),
    [
        pytest.param("float16", "set training.precision to bfloat16", marks=float16),
        ("float32", "hold NaN or +inf"),
    ],
)
def test_overflows_that_persist_stop_the_run(an4_folder, tmp_path, capsys, precision, message):
    flags = [OVERFLOWING, f"training.precision={precision}", "model.options={steps: [3, 4]}"]
    assert main(monophone(an4_folder, tmp_path / "exp", *flags)) == 1
    assert message in capsys.readouterr().err


_FAIL_ON_ONE_RANK = """
import sys, threading
import torch.distributed as dist
from icefall_ts.cli.main import main
dist.destroy_process_group = threading.Event().wait  # As NCCL's does while a rank is missing.
sys.exit(main(sys.argv[1:]))
"""


def test_an_error_on_one_rank_ends_all_with_its_message(an4_folder, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    flags = [OVERFLOWING, "model.options={steps: [2], rank: 1}"]
    command = [
        sys.executable,
        "-c",
        _FAIL_ON_ONE_RANK,
        *monophone(an4_folder, tmp_path / "e", *flags),
    ]
    common = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    common["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    ranks = [
        subprocess.Popen(
            command,
            cwd=Path(__file__).parents[2],
            env=os.environ | common | {"RANK": rank},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        said = [each.communicate(timeout=300)[1] for each in ranks]
    finally:
        for each in ranks:
            each.kill()
    assert [each.returncode for each in ranks] == [1, 1]
    assert "icefall-ts: error: the scores of the model hold NaN" in said[1]
