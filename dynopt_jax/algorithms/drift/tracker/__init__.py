"""The parts of DriftTracker. docs/plants.md says how they fit together."""
