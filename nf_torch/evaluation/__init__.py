"""The Monte Carlo runner, its metrics and its reports."""
