"""Plants: problems that change at every evaluation."""
