"""Work on other processes, through Dask."""
