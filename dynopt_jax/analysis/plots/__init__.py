"""Charts and the animation."""
