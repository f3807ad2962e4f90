"""Tasks whose answer is known."""
