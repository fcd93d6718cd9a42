"""One run: its step, its clock and its measures."""
