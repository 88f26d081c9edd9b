"""Frozen teachers of every kind, their retiming and stored targets, and parameter averaging."""

from icefall_ts.teachers.models.checkpoints import average_checkpoints
from icefall_ts.teachers.models.ensemble import TeacherEnsemble
from icefall_ts.teachers.models.heads import TokenTeachers
from icefall_ts.teachers.models.pretrained import PretrainedTeacher
from icefall_ts.teachers.stored.generate import TargetReport, generate_targets
from icefall_ts.teachers.stored.hearing import Filterbanks
from icefall_ts.teachers.stored.loader import attach_targets
from icefall_ts.teachers.stored.reading import read_targets
from icefall_ts.teachers.stored.storage import collate_targets
from icefall_ts.teachers.stored.token_storage import collate_token_targets
from icefall_ts.teachers.timing.overlap import timing_overlap
from icefall_ts.teachers.timing.retiming import Retiming

__all__ = [
    "Filterbanks",
    "PretrainedTeacher",
    "Retiming",
    "TargetReport",
    "TeacherEnsemble",
    "TokenTeachers",
    "attach_targets",
    "average_checkpoints",
    "collate_targets",
    "collate_token_targets",
    "generate_targets",
    "read_targets",
    "timing_overlap",
]
