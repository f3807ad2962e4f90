"""Environments: finding them by name, and stepping them on a device or on the host."""
