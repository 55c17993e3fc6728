"""The channel laws on which learned estimators were published; see docs/benchmarks.md."""
