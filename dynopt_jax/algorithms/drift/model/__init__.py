"""DriftTracker's model of one reading, the value or a constraint, near the peak that it follows."""
