"""Denoisers for `Unrolled`, one method a file."""
