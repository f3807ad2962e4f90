"""Tasks, their spaces, and stepping them on a device or on the host."""
