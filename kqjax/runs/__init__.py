"""The host side of training: devices, chunks, progress, and files."""
