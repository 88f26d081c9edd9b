"""Frozen models as teachers: icefall's, exported files, and those of Hugging Face."""
