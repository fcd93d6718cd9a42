"""Configurations and their options. This file imports nothing, since `names` must load without JAX."""
