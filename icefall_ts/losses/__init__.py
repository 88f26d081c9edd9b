"""Training criteria with icefall's calling convention."""
