"""Summaries, tests and rankings."""
