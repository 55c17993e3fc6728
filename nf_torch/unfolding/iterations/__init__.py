"""Iterations for `Unrolled`, one method a file."""
