"""From a lang directory to graphs."""
