"""`dynopt check`. Only its child processes load JAX, so that it outlives an abort and holds no GPU.

A bad setting can stop JAX's import, so the parent reads the cores and the switches without the engine.
"""
