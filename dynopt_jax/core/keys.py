"""The keys of a run, and their generator: SplitMix64 (Steele, Lea and Flood, 2014) as a JAX key type.

Output `i` of a stream is a hash of `state + (i + 1) * gamma`, so a whole array is one elementwise
expression of ten operations. JAX's default, Threefry, takes many more and becomes a loop of its own on
a CPU. A child key is an output of its parent. The arithmetic is 64-bit at either precision.
"""

import math
from typing import Annotated, Any

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from annotated_types import Ge, Le
from jax import Array, lax
from jax.typing import ArrayLike

from benchmarks_jax.options import fields

Seed = Annotated[int, Ge(0), Le(2**64 - 1)]
_RunNumber = Annotated[int, Ge(0), Le(2**31 - 1)]
_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)
DTYPE_NAME = "key<smx>"


def _shifted(z: Array, bits: int) -> Array:
    return lax.shift_right_logical(z, np.uint64(bits))


def output(state: Array, position: Array) -> Array:
    """The stream's output number `position`, counted from 0. All are uint64."""
    z = lax.add(state, lax.mul(lax.add(position, np.uint64(1)), _GAMMA))
    for bits, multiplier in _ROUNDS:
        z = lax.mul(lax.bitwise_xor(z, _shifted(z, bits)), np.uint64(multiplier))
    return lax.bitwise_xor(z, _shifted(z, 31))


def positions(shape: tuple[int, ...]) -> Array:
    return lax.reshape(lax.iota(np.uint64, math.prod(shape)), shape)


def top_bits(outputs: Array, width: int) -> Array:
    return outputs if width == 64 else _shifted(outputs, 64 - width).astype(f"uint{width}")


def state_of(words: Array) -> Array:
    """The state (...) in a key's data (..., 2)."""
    return (words[..., 0].astype(np.uint64) << np.uint64(32)) | words[..., 1].astype(np.uint64)


def words_of(state: Array) -> Array:
    return jnp.stack([top_bits(state, 32), state.astype(np.uint32)], axis=-1)


def _seed(seed: Array) -> Array:
    with jax.enable_x64(True):
        return words_of(seed.astype(np.uint64))


def _split(words: Array, shape: tuple[int, ...]) -> Array:
    with jax.enable_x64(True):
        return words_of(output(state_of(words), positions(shape)))


def _fold_in(words: Array, data: Array | int) -> Array:
    with jax.enable_x64(True):
        return words_of(output(state_of(words), jnp.asarray(data).astype(np.uint64)))


def _bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    with jax.enable_x64(True):
        return top_bits(output(state_of(words), positions(shape)), width)


SPLITMIX = jax.extend.random.define_prng_impl(
    key_shape=(2,),
    seed=_seed,
    split=_split,
    random_bits=_bits,
    fold_in=_fold_in,
    name="splitmix64",
    tag="smx",
)


def seed_words(seed: int) -> np.ndarray:
    """A 64-bit seed as two 32-bit words, which JAX cannot truncate."""
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def wrap(words: ArrayLike) -> Array:
    """The key with the data `words` (2,)."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl=SPLITMIX)


SHAPE: Any = jax.eval_shape(wrap, jax.ShapeDtypeStruct((2,), np.uint32))


def key_of(words: ArrayLike, run: ArrayLike) -> Array:
    """The key of one run of a seed. It splits into the landscape's and the algorithm's."""
    return jax.random.fold_in(wrap(words), run)


def run_key(seed: int, run: ArrayLike) -> Array:
    """The key with which `simulate` repeats run number `run`, from 0, of a study with this seed.

    `run` may be traced, or an array of numbers, which gives as many keys.

    >>> import dynopt_jax as dj, numpy as np
    >>> dj.run_key(0, np.arange(30)).shape
    (30,)
    """
    words = seed_words(fields.check("seed", Seed, seed))
    if not isinstance(run, jax.core.Tracer):
        numbers = [fields.check("run", _RunNumber, number) for number in np.ravel(run)]
        run = np.reshape(np.array(numbers, np.int32), np.shape(run))
    keys = jax.vmap(lambda number: key_of(words, number))(jnp.ravel(run))
    return keys.reshape(jnp.shape(run))


def is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def plain(leaf: Array) -> Array:
    """A key as its data, and any other array as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def checked(key: Any) -> Array:
    """One typed key, also from one that `jax.random.PRNGKey` made."""
    if getattr(key, "dtype", None) == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(key)
    if not (hasattr(key, "dtype") and is_key(key)):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), got {type(key).__name__}")
    if key.shape:
        raise ValueError(f"key must be one key, got shape {key.shape}: use jax.vmap for many")
    return key
