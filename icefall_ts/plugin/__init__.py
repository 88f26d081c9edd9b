"""What runs inside an icefall recipe, and the patch that puts it there.

The patch adds one object, `ts`, to each script, and a few calls of it. Most of them wrap something
that the recipe calls, and give it back unchanged unless one of our flags asks otherwise.
"""

from typing import TYPE_CHECKING

from icefall_ts.lazy import export_lazily

if TYPE_CHECKING:
    from icefall_ts.plugin.decoding import Decoding as Decoding
    from icefall_ts.plugin.export import Export as Export
    from icefall_ts.plugin.mmi_training import MmiTraining as MmiTraining
    from icefall_ts.plugin.patch.recipe import patch_recipe as patch_recipe
    from icefall_ts.plugin.token_training import TokenTraining as TokenTraining

_NAMES = {
    "decoding": "Decoding",
    "export": "Export",
    "mmi_training": "MmiTraining",
    "patch.recipe": "patch_recipe",
    "token_training": "TokenTraining",
}
__all__, __getattr__, __dir__ = export_lazily(__name__, _NAMES)
