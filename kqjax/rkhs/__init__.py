"""Sums of Gaussian kernels: evaluation, compression and maximization. No RL in here."""
