import argparse
from pathlib import Path

import torch
from stock import AttributeDict, DataModule, MmiTrainingGraphCompiler, Network


def get_parser():
    parser = argparse.ArgumentParser()
    parser.add_argument("--exp-dir", type=Path)
    parser.add_argument("--lang-dir")
    parser.add_argument("--cuts")
    parser.add_argument("--epoch", type=int, default=1)
    parser.add_argument("--avg", type=int, default=1)
    parser.add_argument("--method", default="own")
    parser.add_argument("--export", type=int, default=0)
    return parser


def decode_dataset(dl, graph):
    return {"own": graph.num_outputs}


def save_results(found, test_set_name, results_dict):
    found[test_set_name] = results_dict


@torch.no_grad()
def main():
    args = get_parser().parse_args()
    params = AttributeDict(feature_dim=8, subsampling_factor=4, width=24)
    params.update(vars(args))
    num_classes = 5
    graph = MmiTrainingGraphCompiler(params.lang_dir)
    model = Network(params.width, num_classes=num_classes)
    path = params.exp_dir / f"epoch-{params.epoch}.pt"
    model.load_state_dict(torch.load(path, weights_only=False)["model"])
    if params.export:
        torch.save({"model": model.state_dict()}, params.exp_dir / "pretrained.pt")
        return None
    data, found = DataModule(args), {}
    for test_set in ("dev", "test"):
        test_dl = data.train_dataloaders(data.cuts, return_cuts=True)
        results_dict = decode_dataset(dl=test_dl, graph=graph)
        save_results(found, test_set_name=test_set, results_dict=results_dict)
    return found
