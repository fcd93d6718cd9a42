"""The result folder. This file imports nothing, since `dj.load` must not load JAX."""
