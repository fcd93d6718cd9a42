"""Landscapes of moving peaks."""
