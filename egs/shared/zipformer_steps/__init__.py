"""The steps of zipformer_mmi.py."""
