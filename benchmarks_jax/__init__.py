"""Benchmarks for optimization in changing environments, as pure JAX functions of position and time."""

import lazy_loader

# The names in __init__.pyi load on first use, so that `options.names` needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
