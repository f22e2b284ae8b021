"""Where independent work runs (forks, local processes or a Dask cluster), and the cache of its results."""
