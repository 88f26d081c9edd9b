"""Whole experiments: from a corpus to teachers, a student and a report."""

from icefall_ts.errors import require

for _package in ("yaml", "soundfile"):
    require(_package, "Install it with: pip install 'icefall_ts[recipe]'")

from icefall_ts.recipe.config import load_settings  # noqa: E402
from icefall_ts.recipe.export import export_system  # noqa: E402
from icefall_ts.recipe.pipeline import run_experiment  # noqa: E402
from icefall_ts.recipe.recogniser import Recogniser  # noqa: E402
from icefall_ts.recipe.results import format_results  # noqa: E402
from icefall_ts.recipe.settings import Settings  # noqa: E402

__all__ = [
    "Recogniser",
    "Settings",
    "export_system",
    "format_results",
    "load_settings",
    "run_experiment",
]
