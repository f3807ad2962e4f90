"""Sums of kernels: evaluation, compression and maximization. No RL in here."""
