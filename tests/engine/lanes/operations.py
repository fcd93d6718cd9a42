"""Tables of operations, each a function of `Inputs`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dynopt_jax.core import keys

ROWS = 17  # more than a reduction unrolls, and no multiple of anything
_ONE_DEVICE = jax.device_put(0).sharding


class Inputs(NamedTuple):
    x: Any  # (ROWS, 4) floats, as is y
    y: Any
    i: Any  # (5,) distinct rows, as is j
    j: Any
    key: Any


MIXED = Inputs(x=True, y=False, i=True, j=False, key=True)
SWAPPED = Inputs(x=False, y=True, i=True, j=True, key=False)


def inputs(flags, lanes, seed=0):
    generator = np.random.default_rng(seed)
    floats = [jnp.asarray(generator.normal(size=(ROWS, 4, lanes))) for _ in range(2)]
    rows = [jnp.asarray(generator.random((ROWS, lanes)).argsort(0)[:5]) for _ in range(2)]
    arrays = *floats, *rows, jax.random.split(keys.wrap(keys.seed_words(seed)), lanes)
    return [array if flag else array[..., 0] for array, flag in zip(arrays, flags, strict=True)]


def together(table):
    """One function for a whole table, so that it is compiled once."""
    return lambda *arrays: {name: operation(Inputs(*arrays)) for name, operation in table.items()}


def constant(rows):
    """A new array each time: JAX keeps a NumPy array in the precision that it was first traced in."""
    return np.random.default_rng(1).normal(size=(rows, 4))


def holed(x):
    return x.at[jnp.array([3, 15])].set(jnp.array([[np.nan, np.inf, -np.inf, 0]] * 2, x.dtype))


def unsigned(i, dtype):
    """Half of them at the top of the type's range."""
    return jnp.where(i % 2 == 0, i.astype(dtype), ~i.astype(dtype))


def rows_of(x, i, mode):
    numbers = lax.GatherDimensionNumbers((1,), (0,), (0,))
    return lax.gather(x, i[:, None], numbers, (1, 4), mode=mode)


def _named(names, make):
    return {name: make(getattr(lax, name)) for name in names.split()}


ELEMENTWISE = {
    **_named(
        "abs ceil cos erf exp exp2 expm1 floor is_finite log log1p logistic neg round rsqrt sign sin sqrt "
        "square tan tanh",
        lambda function: lambda a: function(holed(a.x)),
    ),
    **_named(
        "add atan2 div eq ge gt le lt max min mul ne pow rem sub",
        lambda function: lambda a: function(a.x, a.y),
    ),
    **_named(
        "bitwise_and bitwise_or bitwise_xor shift_left shift_right_arithmetic shift_right_logical",
        lambda function: lambda a: function(~a.i, a.j),
    ),
    "erf_inv": lambda a: lax.erf_inv(jnp.tanh(a.x / 2)),
    "large angles": lambda a: (jnp.sin(a.i * 2.0**60), jnp.cos(a.i * 2.0**40)),
    "integer powers": lambda a: (a.x**2, a.x**-3, a.x ** (a.j[0] % 3)),
    "clamp": lambda a: lax.clamp(a.y[0, 0], a.x, a.y[0, 0] + 1),
    "select": lambda a: lax.select_n((a.i[0] % 3).astype("int32"), a.x, a.y, -a.x),
    "conversions": lambda a: (a.x.astype("int32"), a.x.astype("float32"), a.i.astype(bool)),
    "bitcast": lambda a: lax.bitcast_convert_type(a.i.astype("int32"), "uint32"),
    "signed zeros": lambda a: [1 / jnp.where(a.x > 0, zero, a.x) for zero in (0.0, -0.0)],
    "constants": lambda a: (1.5, 2, True, jnp.asarray(constant(10)), a.x[:10] + constant(10)),
    "large constants": lambda a: [a.x[:1] * data for data in (constant(300), constant(300)[::-1])],
    "custom derivative": lambda a: jax.nn.relu(a.x),
    "empty": lambda a: jnp.exp(a.x[:0]) + a.y[:0],
}

REARRANGING = {
    "concatenate": lambda a: jnp.concatenate([a.x, a.y, a.x[:0]]),
    "stack": lambda a: [jnp.stack([a.x, a.y], axis) for axis in (0, 1, -1)],
    "unstack": lambda a: (jnp.unstack(a.x, axis=1), list(a.i)),
    "split": lambda a: (jnp.split(a.x, [5, 5]), jnp.split(a.x, 2, axis=1)),
    "tile": lambda a: (jnp.tile(a.i, 2), jnp.tile(a.x, (2, 1, 3))),
    "transpose": lambda a: a.x.reshape(ROWS, 2, 2).transpose(2, 0, 1),
    "strides": lambda a: a.x[::3, 1:],
    "reverse": lambda a: a.x[::-1],
    "roll": lambda a: jnp.roll(a.x, 2, 0),
    "broadcast": lambda a: jnp.broadcast_to(a.x[:, None, :1], (2, ROWS, 3, 4)),
    "unchanged": lambda a: a,
    "rows": lambda a: (a.x[a.i], a.y[a.i], a.x[a.j]),
    "one row": lambda a: (a.x[a.i[0]], a.y[a.i[0]], a.x[a.j[0]]),
    "columns": lambda a: a.x[:, a.i % 4],
    "elements": lambda a: a.x[a.i, a.j % 4],
    "along an axis": lambda a: jnp.take_along_axis(a.x[:5], a.i[:, None] % 4, 1),
    "large table": lambda a: jnp.asarray(constant(300))[17 * a.i],
    "fill": lambda a: [a.x.at[3 * a.i - 30].get(mode="fill", fill_value=v) for v in (7, None)],
    "clip": lambda a: a.y.at[3 * a.i - 30].get(mode="clip"),
    **{
        f"{mode} with {dtype}": lambda a, mode=mode, dtype=dtype: rows_of(a.x, unsigned(a.i, dtype), mode)
        for mode in ("clip", "fill")
        for dtype in ("int8", "uint8", "uint32")
    },
    "window": lambda a: lax.dynamic_slice(a.x, (3 * a.i[0] - 9, a.j[0]), (3, 2)),
    "set rows": lambda a: (a.x.at[2 * a.i].set(a.y[:5]), a.y.at[a.j].set(a.x[:5])),
    "set elements": lambda a: a.x.ravel().at[5 * a.i].set(a.y[:5, 0]),
    "drop rows": lambda a: a.x.at[3 * a.i - 20].set(a.y[:5], mode="drop", wrap_negative_indices=False),
    "set flags": lambda a: (a.x > 0).at[a.i].set(a.y[:5] > 0),
}

REDUCING = {
    **{
        f"{function.__name__} over {axis}": lambda a, f=function, axis=axis: f(a.x, axis)
        for function in (jnp.sum, jnp.prod, jnp.min, jnp.max, jnp.argmin, jnp.argmax)
        for axis in (0, 1, None)
    },
    "any and all": lambda a: (jnp.any(a.x > 2, 0), jnp.all(a.x > -2), jnp.max(a.x > 1, 1)),
    "not finite": lambda a: [f(holed(a.x), 0) for f in (jnp.sum, jnp.min, jnp.argmin, jnp.argmax)],
    "ties": lambda a: (jnp.argmax(jnp.round(a.x), 0), jnp.argmin(a.x > 0, 0), jnp.argmax(a.x > 9)),
    "argmin of bytes": lambda a: [jnp.argmin(unsigned(a.i, dtype)) for dtype in ("uint8", "int8")],
    "overflow": lambda a: lax.reduce_sum(unsigned(a.i, "uint8"), (0,)),
    "running sum": lambda a: (jnp.cumsum(a.x.ravel()), jnp.cumsum(a.x > 0, 1)),
    "running extremes": lambda a: (lax.cummin(a.x, 0), lax.cummax(holed(a.x), 1)),
    "products": lambda a: (a.x[:3] @ a.y.T, a.x.T @ a.x, a.x @ constant(10)[0], a.i @ a.j),
    "cholesky": lambda a: jnp.linalg.cholesky(a.x.T @ a.x + jnp.eye(4)),
    "highest precision": lambda a: jnp.dot(a.x, a.y[0], precision="highest"),
    "batched product": lambda a: jnp.einsum("nij,nj->ni", a.x[:12].reshape(3, 4, 4), a.y[:3]),
}

BRANCHING_AND_RANDOM = {
    "shared switch": lambda a: lax.switch(a.j[0] % 3, [jnp.sin, jnp.exp, jnp.zeros_like], a.x),
    "shared outputs": lambda a: lax.cond(a.j[0] > 3, lambda: (a.x, a.y + 1, a.y), lambda: (-a.x, a.y, a.x)),
    "own branch": lambda a: lax.cond(a.x[0, 0] > 0, lambda: (a.x, a.y, 1), lambda: (-a.x, a.y, 2)),
    "branch never taken": lambda a: lax.cond(a.x[0, 0] > 9, jnp.exp, jnp.tanh, a.y),
    "nested branches": lambda a: lax.cond(
        a.i[0] > 8, lambda: lax.cond(a.i[1] > 8, jnp.cos, jnp.abs, a.x), lambda: a.x
    ),
    "branch on keys": lambda a: lax.cond(
        a.i[0] > 8, lambda: jax.random.fold_in(a.key, 1), lambda: keys.wrap(keys.seed_words(1))
    ),
    "by platform": lambda a: lax.platform_dependent(a.x, tpu=jnp.abs, cpu=jnp.exp, default=jnp.tanh),
    "by default platform": lambda a: lax.platform_dependent(a.x, tpu=jnp.abs, default=jnp.tanh),
    "split keys": lambda a: (*jax.random.split(a.key), jax.random.split(a.key, (2, 3))),
    "fold in": lambda a: (jax.random.fold_in(a.key, a.i[0]), jax.random.fold_in(a.key, a.j[0])),
    "bits": lambda a: [jax.random.bits(a.key, (3,), dtype) for dtype in ("uint8", "uint16", "uint32")],
    "no bits": lambda a: jax.random.bits(a.key, (0, 2)),
    "uniform": lambda a: jax.random.uniform(a.key, (3, 2)),
    "normal": lambda a: jax.vmap(lambda key: jax.random.normal(key, (2,)))(jax.random.split(a.key, 4)),
    "integers": lambda a: jax.random.randint(a.key, (3,), 0, 9),
    "chosen key": lambda a: jax.random.split(a.key, 4)[a.i[0] % 4],
}


def _halved(x):
    return lax.while_loop(lambda value: value > 0.1, lambda value: value / 2, x)


def _product(a, dtype, **options):
    return jnp.dot((9 * a.x).astype(dtype), (9 * a.y[0]).astype(dtype), **options)


# No rule may take these: each has a parameter, a type or a shape that the rules do not know.
DECLINED = {
    "apply": lambda a: (jnp.ones(3) + a.x[0, 0]).at[jnp.array([0, 2])].apply(jnp.exp).sum(),
    "apply to rows": lambda a: a.x.at[a.i].apply(jnp.tanh),
    "add to rows": lambda a: a.x.at[a.i].add(1),
    "set with clipping": lambda a: a.x.at[a.i[:1] + 9].set(a.y[:1], mode="clip"),
    "set columns": lambda a: a.x.at[:, a.i[:1] % 4].set(0),
    "set nothing": lambda a: lax.scatter(
        a.x, a.i[:0, None], a.y[:0], lax.ScatterDimensionNumbers((1,), (0,), (0,))
    ),
    "boolean product": lambda a: np.eye(2, dtype=bool) @ (a.x[0, :2] > 0),
    "widening product": lambda a: _product(a, "int8", preferred_element_type="int32"),
    "half product": lambda a: _product(a, "bfloat16"),
    "named algorithm": lambda a: _product(a, "float32", precision=lax.DotAlgorithmPreset.F32_F32_F32),
    "product with data": lambda a: constant(300) @ a.x[0],
    "two summed axes": lambda a: jnp.einsum("ij,ij", a.x, a.y),
    "empty product": lambda a: a.x[:, :0] @ a.y[0, :0],
    "half sum": lambda a: lax.reduce_sum(a.i.astype("bfloat16"), (0,)),
    "half running sum": lambda a: lax.cumsum(a.i.astype("float16")),
    "half argmin": lambda a: jnp.argmin(a.x.astype("bfloat16"), 0),
    "narrow argmin": lambda a: lax.argmin(a.x, 0, "int8"),
    "complex": lambda a: [f(a.x + 1j * a.y, 0) for f in (jnp.sum, jnp.prod, jnp.cumsum)],
    "complex functions": lambda a: (jnp.log(a.x + 1j), jnp.abs(a.x + 1j)),
    "empty sum": lambda a: lax.reduce_sum(a.x[:0], (0,)),
    "reversed running sum": lambda a: lax.cumsum(a.x, 0, reverse=True),
    "running integers": lambda a: lax.cummax(a.i),
    "accuracy": lambda a: lax.log(a.x, accuracy=lax.AccuracyMode.DEFAULT),
    "product in another type": lambda a: lax.mul(*[a.i.astype("int8")] * 2, out_dtype="int32"),
    "narrowing bitcast": lambda a: lax.bitcast_convert_type(a.i, "uint8"),
    "transposing reshape": lambda a: lax.reshape(a.x, (4 * ROWS,), (1, 0)),
    "pad": lambda a: [1 / lax.pad(a.x, zero, [(1, 0, 1), (0, 0, 0)]) for zero in (0.0, -0.0)],
    "update a window": lambda a: lax.dynamic_update_slice(a.y, a.x[:2], (a.i[0], a.i[1])),
    "sort": lambda a: jnp.argsort(a.x, 0),
    "top": lambda a: lax.top_k(a.x, 2),
    "solve": lambda a: jnp.linalg.solve(a.x[:4] + 9 * jnp.eye(4), a.y[0]),
    "while": lambda a: _halved(a.x[0, 0] ** 2),
    "scan": lambda a: lax.scan(lambda carry, row: ((carry[0] + 1, carry[1] + row), row), (0, a.y[0]), a.x),
    "three own branches": lambda a: lax.switch(a.i[0] % 3, [jnp.abs, jnp.exp, jnp.tanh], a.x),
    "checkpoint": lambda a: jax.checkpoint(jnp.tanh)(a.x),
    "gradient": lambda a: jax.grad(lambda x: jnp.linalg.norm(x[a.i]))(a.x),
    "call with a sharding": lambda a: jax.jit(jnp.tanh, out_shardings=_ONE_DEVICE)(a.x),
    "threefry": lambda a: jax.random.uniform(jax.random.split(jax.random.key(a.i[0]))[a.i[1] % 2]),
    "shared key": lambda a: jax.random.fold_in(keys.wrap(keys.seed_words(1)), a.i[0]),
    "key or shared key": lambda a: jnp.where(a.i[0] > 8, a.key, keys.wrap(keys.seed_words(1))),
    "equal keys": lambda a: a.key == jax.random.fold_in(a.key, 1),
    "permutation": lambda a: jax.random.permutation(a.key, 5),
}

RULED = {
    "elementwise": ELEMENTWISE,
    "rearranging": REARRANGING,
    "reducing": REDUCING,
    "branching and random": BRANCHING_AND_RANDOM,
}
