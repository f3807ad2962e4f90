"""The three rules of the paper, and the frame that they share."""
