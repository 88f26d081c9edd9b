"""Sequence-level teacher-student training and system combination for icefall."""

from typing import TYPE_CHECKING

from icefall_ts import moved as moved
from icefall_ts.lazy import export_lazily

if TYPE_CHECKING:
    from icefall_ts.compile import MmiTrainingGraphCompiler as MmiTrainingGraphCompiler
    from icefall_ts.engine import *  # noqa: F403
    from icefall_ts.errors import InputError as InputError
    from icefall_ts.errors import MissingDependencyError as MissingDependencyError
    from icefall_ts.losses import *  # noqa: F403
    from icefall_ts.teachers import TeacherEnsemble as TeacherEnsemble
    from icefall_ts.teachers.models.heads import TokenTeachers as TokenTeachers
    from icefall_ts.teachers.models.pretrained import PretrainedTeacher as PretrainedTeacher
    from icefall_ts.trees import Alignment as Alignment
    from icefall_ts.trees import Tree as Tree

__version__ = "0.1.0"

_NAMES = {
    "errors": "InputError MissingDependencyError",
    "engine": "Graph Scores forward_backward viterbi",
    "trees": "Alignment Tree",
    "compile": "MmiTrainingGraphCompiler",
    "losses": (
        "FrameKLLoss LFMMILoss LFSMBRLoss SequenceKLLoss StudentRecorder TokenKLLoss TreeMap "
        "WordKLLoss functional"
    ),
    "teachers": "TeacherEnsemble",
    "teachers.models.heads": "TokenTeachers",
    "teachers.models.pretrained": "PretrainedTeacher",
}
__all__, __getattr__, __dir__ = export_lazily(__name__, _NAMES)
