import argparse
from pathlib import Path

import torch
from stock import (
    AttributeDict,
    DataModule,
    DenseFsaVec,
    LFMMILoss,
    MetricsTracker,
    MmiTrainingGraphCompiler,
    Network,
)


def get_parser():
    parser = argparse.ArgumentParser()
    parser.add_argument("--exp-dir", type=Path)
    parser.add_argument("--lang-dir")
    parser.add_argument("--cuts")
    parser.add_argument("--width", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--start-epoch", type=int, default=1)
    parser.add_argument("--num-epochs", type=int, default=1)
    return parser


def get_params():
    return AttributeDict(feature_dim=8, subsampling_factor=4, den_scale=1.0)


def compute_loss(params, model, compiler, batch, is_training):
    supervisions = batch["supervisions"]
    with torch.set_grad_enabled(is_training):
        log_probs, lengths = model(batch["inputs"], supervisions["num_frames"])
    segments = torch.stack([supervisions["sequence_idx"], 0 * lengths, lengths], dim=1).flip(0)
    dense_fsa_vec = DenseFsaVec(log_probs, segments)
    loss_fn = LFMMILoss(graph_compiler=compiler, den_scale=params.den_scale)
    loss = loss_fn(dense_fsa_vec=dense_fsa_vec, texts=supervisions["text"][::-1])
    info = MetricsTracker()
    info["loss"] = info["mmi_loss"] = loss.item()
    return loss, info


def run(args):
    params = get_params()
    params.update(vars(args))
    torch.manual_seed(params.seed)
    num_classes = 5
    compiler = MmiTrainingGraphCompiler(params.lang_dir, uniq_filename="lexicon.txt")
    model = Network(params.width, num_classes=num_classes)
    if params.start_epoch > 1:
        path = params.exp_dir / f"epoch-{params.start_epoch - 1}.pt"
        model.load_state_dict(torch.load(path, weights_only=False)["model"])
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    data = DataModule(args)
    train_dl = data.train_dataloaders(data.cuts)
    log = {"train": [], "valid": []}
    for epoch in range(params.start_epoch, params.num_epochs + 1):
        for batch in train_dl:
            if not log["valid"]:
                log["valid"].append(compute_loss(params, model, compiler, batch, False)[1])
            loss, info = compute_loss(params, model, compiler, batch, is_training=True)
            log["train"].append(info)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        params.exp_dir.mkdir(parents=True, exist_ok=True)
        torch.save({"model": model.state_dict(), **params}, params.exp_dir / f"epoch-{epoch}.pt")
    return log


def main():
    return run(get_parser().parse_args())
