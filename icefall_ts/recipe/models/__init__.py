"""The acoustic networks, their checkpoints, and the hardware that runs them."""
