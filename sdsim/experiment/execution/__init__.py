"""Running work: batches, Dask's workers and their child processes, and queues."""
