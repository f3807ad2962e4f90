"""The runner of tasks by methods by seeds."""
