"""Settings that shrink the paper's recipes until every stage takes a moment."""

import json
from pathlib import Path

from icefall_ts.cli.main import main

EGS = Path(__file__).parents[2] / "egs"
SETTINGS = """
corpus: {speeds: [1]}
lang: {phone_lm_order: 2, phone_lm_min_count: 1}
model: {width: 32, blocks: [2], cells: 16, projection: 8}
training: {epochs: 1, batch_seconds: 12, learning_rate: 0.01, precision: float32,
  tensorboard: false}
tree: {leaves: 100, min_count: 2, forest_size: 2}
decoding: {beam: 8, max_active: 200, lattice_beam: 2, lm_scales: [1], word_penalties: [0],
  posterior_scales: [1]}
systems:
  monophone: {model: {width: 32, dilations: [1]}, training: {epochs: 2, learning_rate: 0.01}}
  teacher-3: null
  teacher-4: null
  student: {teachers: [teacher-1, teacher-2]}
combinations:
  joint: null
  ensemble: {systems: [teacher-1, teacher-2]}
"""


def run_recipe(corpus, corpus_dir, exp_dir, *flags):
    """Run all stages with the recipe's own settings, shrunk; and return the results."""
    (config := exp_dir.with_suffix(".yaml")).write_text(SETTINGS)
    configs = [f"--config={path}" for path in (EGS / corpus / "ASR/conf/default.yaml", config)]
    places = [f"--corpus-dir={corpus_dir}", f"--exp-dir={exp_dir}", "--jobs=1"]
    assert main(["run", corpus, *places, *configs, *(f"--set={flag}" for flag in flags)]) == 0
    return json.loads((exp_dir / "results.json").read_text())
