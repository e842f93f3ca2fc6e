"""Each form of ``workers``: processes, pools, maps and Dask."""
