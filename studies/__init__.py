"""Many solves at once, with their tables and reports.

Start with `runner.py`. `design.py` reads a study file, `tasks.py` is what a worker does, and
`report.py` writes the results. `executors.py` hands the tasks to local processes, or to Dask, whose
workers run `dask_task.py`. `named_starts.py` names the warm starts, for the command line too.
"""
