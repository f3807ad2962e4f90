"""Time, memory and resuming."""
