"""Whether models agree on timing, and warping them so that they do."""

from icefall_ts.moved import old_names

__getattr__ = old_names(__name__)
