"""Statistics, plots and the report. They read results and run nothing; only the animation needs JAX."""

import lazy_loader

# The names in __init__.pyi load on first use, so that statistics need no Matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
