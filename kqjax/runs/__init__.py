"""What a user asks for: train, sweep, resume, fit and evaluate, and what is said of a run."""
