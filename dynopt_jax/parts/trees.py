"""Operations on the rows of PyTrees, in the forms that batch well."""

from dynopt_jax.core.trees import put, repeat, take, where

__all__ = ["put", "repeat", "take", "where"]
