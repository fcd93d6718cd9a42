"""Benchmarks for optimization in changing environments, as pure JAX functions of position and time."""

import time as _time

import lazy_loader

_IMPORTED = _time.time()  # a file that has changed since then may not be the code that runs

# The names in __init__.pyi load on first use, so that `options.names` needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
