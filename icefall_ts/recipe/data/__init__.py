"""From a corpus to transcripts, a lang directory, language models, features and batches."""

from icefall_ts.moved import old_names

__getattr__ = old_names(__name__)
