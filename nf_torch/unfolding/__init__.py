"""Unrolled iterations around a denoiser, and what every estimator shares."""
