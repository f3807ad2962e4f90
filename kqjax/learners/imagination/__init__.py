"""Improving an actor and its critic on rollouts in a model."""
