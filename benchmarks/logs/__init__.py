"""Fitting logs, and estimating returns from them."""
