"""Judging a given policy from a log."""
