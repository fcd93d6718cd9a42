"""Tracing a function once, and telling one trace from another."""
