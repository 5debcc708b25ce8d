"""Event stages on Dask, and the coffea interface."""
