"""Studies on a Dask cluster."""
