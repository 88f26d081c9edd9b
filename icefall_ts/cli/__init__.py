"""The icefall-ts command."""
