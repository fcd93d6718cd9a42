"""`dynopt check`. Only its child processes start JAX, so that it outlives an abort and holds no GPU."""
