"""Data sets, estimates and checkpoints on disk."""
