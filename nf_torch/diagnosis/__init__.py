"""Warns of a file whose data do not follow the channel model as they are read, and names the cause."""
