"""Policy iteration inside the kernel model, and the rule that is made of it."""
