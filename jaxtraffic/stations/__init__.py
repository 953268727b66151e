"""A fit for each of many stations, each a task for a `concurrent.futures.Executor`.

- `fit.py`: `fit_stations`, which submits the tasks and yields their outcomes.
- `task.py`: one station's fit, as any worker runs it.
- `processes.py`: the default executor, of loky's processes on this machine.
- `folder.py`: the command's run, which saves each model as it comes and can resume.
"""
