"""A fit for each of many stations, on an executor.

Stations are independent, so there is one path: each is a task for a `concurrent.futures.Executor`.

- `fit.py`: `fit_stations`, where a call from Python starts.
- `folder.py`: the command's run, which saves each model as it comes and can resume.
- `task.py`: one station's fit, as any worker runs it.
- `workers.py`: submitting tasks, and the choice of executor.
- `processes.py`: this machine's cores and memory, and worker processes from loky.
- `dask_cluster.py`: a Dask cluster as the executor.
- `distributed.py`: sharing the stations among the processes of `jax.distributed`.
"""
