"""Tables that take a simulator long to compute, kept in the user's cache folder."""

import functools
import hashlib
import inspect
import os
from importlib import metadata
from pathlib import Path

import numpy as np
import platformdirs


def cached(compute):
    """Keep the array that `compute(plant class)` gives, until its source or the simulator changes."""

    @functools.cache
    @functools.wraps(compute)
    def load(kind):
        sources = [Path(inspect.getfile(each)).read_text("utf-8") for each in (kind, compute)]
        digest = hashlib.sha256("".join([*sources, metadata.version(kind.package)]).encode()).hexdigest()
        root = os.environ.get("DYNOPT_CACHE_DIR") or platformdirs.user_cache_dir(
            "dynopt-jax", appauthor=False
        )
        path = Path(root, "outside-plants", f"{kind.__name__}-{compute.__name__}-{digest[:16]}.npy")
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(f".{os.getpid()}.npy")
            np.save(draft, compute(kind))
            draft.replace(path)
        return np.load(path)

    return load
