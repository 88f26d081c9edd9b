"""Frame scores through weighted graphs."""
