"""Running tasks on Dask and on batch systems."""
