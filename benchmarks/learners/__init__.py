"""What the rules learn."""
