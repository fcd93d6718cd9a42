"""Running one function through `across_lanes` and through `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np

from dynopt_jax.engine.blocks import backends
from dynopt_jax.engine.lanes import across_lanes

LANES = 32
QUICK = {"xla_backend_optimization_level": 0}


def in_lanes(function, flags=None, **options):
    """`function` of arrays, batched by `across_lanes`. It returns a flat list."""

    def batched(*arguments):
        laned = flags or [True] * len(arguments)
        one = [
            jax.ShapeDtypeStruct(argument.shape[:-1] if flag else argument.shape, argument.dtype)
            for argument, flag in zip(arguments, laned, strict=True)
        ]
        return across_lanes(jax.make_jaxpr(function)(*one), arguments, laned, **options)

    return batched


def compiled(function, *arguments, options=backends.CPU_OPTIONS):
    return backends.compile_with(jax.jit(function).lower(*arguments), options)


def as_numpy(array):
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jnp.moveaxis(jax.random.key_data(array), -1, 0) if is_key else array)


def assert_equals_vmap(function, arguments, flags=None, tolerance=1e-12):
    flags = flags or [True] * len(arguments)
    found = compiled(in_lanes(function, flags), *arguments)(*arguments)
    vmapped = jax.vmap(function, [-1 if flag else None for flag in flags], -1)
    expected = jax.tree.leaves_with_path(compiled(vmapped, *arguments, options=QUICK)(*arguments))
    for ours, (path, theirs) in zip(found, expected, strict=True):
        name = jax.tree_util.keystr(path)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
        ours, theirs = as_numpy(ours), as_numpy(theirs)
        if ours.dtype.kind in "biu":
            np.testing.assert_array_equal(ours, theirs, err_msg=name)
        else:
            allowed = max(tolerance, 1e-4) if ours.dtype in (np.float32, np.complex64) else tolerance
            ours, theirs = ours.astype(complex), theirs.astype(complex)
            np.testing.assert_allclose(ours, theirs, rtol=allowed, atol=allowed, err_msg=name)
