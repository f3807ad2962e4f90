"""Compressed, merged and exported policies."""
