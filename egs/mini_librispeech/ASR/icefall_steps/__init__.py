"""The steps of `icefall_zipformer.py`. Each is a task of the recipes' runner."""
