"""The pure training loop, and evaluation."""
