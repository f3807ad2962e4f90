"""The check of an accelerator: first whether it is right, and then how fast it is."""
