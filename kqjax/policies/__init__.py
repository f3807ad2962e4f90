"""The learned policy, and what can be done with it without an environment."""
