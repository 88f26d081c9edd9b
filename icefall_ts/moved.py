"""Keeps the import paths of earlier releases working after their modules have moved.

An old path gives a module that looks each name up in the places to which its content went.
Where a package has taken the old path, its `__init__` says `__getattr__ = old_names(__name__)`.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

MOVED: dict[str, tuple[str, ...]] = {
    "losses.ensemble": ("losses.teacher_checks",),
    "recipe.augment": ("recipe.data.augment",),
    "recipe.checks": ("recipe.checks.experiment",),
    "recipe.clustering": ("recipe.training.clustering",),
    "recipe.combining": ("recipe.decoding.combining",),
    "recipe.cost": ("recipe.runner.cost",),
    "recipe.data": ("recipe.data.batches",),
    "recipe.data_settings": ("recipe.settings.data", "recipe.settings.training"),
    "recipe.decoding": ("recipe.decoding.searching",),
    "recipe.derived": ("recipe.criteria.derived",),
    "recipe.describe": ("recipe.report.describe",),
    "recipe.ensembles": ("recipe.settings.ensembles",),
    "recipe.export": ("recipe.export.folder",),
    "recipe.features": ("recipe.data.features",),
    "recipe.hybrid": ("recipe.models.hybrid",),
    "recipe.language": ("recipe.data.language",),
    "recipe.model": ("recipe.models.checkpoints", "recipe.models.hardware"),
    "recipe.muon": ("recipe.training.muon",),
    "recipe.networks": ("recipe.models.networks",),
    "recipe.plan": ("recipe.plan.training",),
    "recipe.plan_data": ("recipe.plan.data",),
    "recipe.plan_decoding": ("recipe.plan.decoding",),
    "recipe.prepare": ("recipe.data.prepare",),
    "recipe.pronunciations": ("recipe.data.pronunciations",),
    "recipe.ranks": ("recipe.runner.ranks",),
    "recipe.recogniser": ("recipe.export.recogniser",),
    "recipe.references": ("recipe.data.references",),
    "recipe.report": ("recipe.report.page",),
    "recipe.results": ("recipe.report.results",),
    "recipe.schema": ("recipe.settings.schema",),
    "recipe.settings": ("recipe.settings.experiment",),
    "recipe.settings.checks": ("recipe.checks.experiment",),
    "recipe.settings.combination_checks": ("recipe.checks.combinations",),
    "recipe.settings.seeds": ("recipe.runs.seeds",),
    "recipe.system": ("recipe.models.system",),
    "recipe.tandem": ("recipe.models.tandem",),
    "recipe.tasks": ("recipe.runner.tasks", "recipe.runner.hashes"),
    "recipe.train": ("recipe.training.train",),
    "recipe.trainer": ("recipe.training.trainer",),
    "recipe.training.criteria": ("recipe.criteria",),
    "recipe.training.derived": ("recipe.criteria.derived",),
    "recipe.training.pretrained": ("recipe.supervision.pretrained",),
    "recipe.training.stock": ("recipe.criteria.stock",),
    "recipe.training.word_lists": ("recipe.supervision.word_lists",),
    "recipe.tuning": ("recipe.decoding.tuning",),
    "recipe.word_lm": ("recipe.data.word_lm",),
    "recipe.workers": ("recipe.runner.workers",),
    "scoring.alignment": ("scoring.word_edits",),
    "teachers.adapters": ("teachers.models.adapters",),
    "teachers.checkpoints": ("teachers.models.checkpoints",),
    "teachers.diagnosis": ("teachers.models.diagnosis",),
    "teachers.dtw": ("teachers.timing.dtw",),
    "teachers.ensemble": ("teachers.models.ensemble",),
    "teachers.exports": ("teachers.models.exports",),
    "teachers.generate": ("teachers.stored.generate", "teachers.stored.shards"),
    "teachers.heads": ("teachers.models.heads",),
    "teachers.makers": ("teachers.stored.makers",),
    "teachers.manifest": ("teachers.stored.manifest", "teachers.stored.reading"),
    "teachers.pretrained": ("teachers.models.pretrained", "teachers.models.pretrained_text"),
    "teachers.pretrained_ctc": ("teachers.models.pretrained_ctc",),
    "teachers.pretrained_tokens": ("teachers.models.pretrained_tokens",),
    "teachers.pretrained_whisper": ("teachers.models.pretrained_whisper",),
    "teachers.records": ("teachers.stored.records", "teachers.stored.sparse"),
    "teachers.retiming": ("teachers.timing.retiming",),
    "teachers.segments": ("teachers.models.segments",),
    "teachers.storage": ("teachers.stored.storage",),
    "teachers.timing": ("teachers.timing.overlap",),
    "teachers.token_storage": ("teachers.stored.token_storage",),
    "teachers.warping": ("teachers.stored.warping",),
}
"""For each old path below `icefall_ts`, the modules that hold its content now."""

_ROOT = "icefall_ts."


def old_names(path: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that stands at an old path."""

    def look_up(name: str) -> Any:
        # Python probes a package for special names and submodules, and must not import for that.
        is_package = "__path__" in vars(sys.modules[path])
        if not name.startswith("__") and not (is_package and find_spec(f"{path}.{name}")):
            for home in MOVED[path.removeprefix(_ROOT)]:
                module = importlib.import_module(_ROOT + home)
                if hasattr(module, name):
                    return getattr(module, name)
        raise AttributeError(f"module {path!r} has no attribute {name!r}")

    return look_up


class _OldPaths(MetaPathFinder, Loader):
    """Python asks it last, so only about paths that have no file."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = fullname.startswith(_ROOT) and fullname.removeprefix(_ROOT) in MOVED
        return ModuleSpec(fullname, self) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = old_names(module.__name__)


sys.meta_path.append(_OldPaths())
