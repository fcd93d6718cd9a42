"""DriftTracker and its rivals on plants whose physics other people wrote. See `__main__.py`."""
