"""Many solves at once, with their tables and reports.

Start with `runner.py`. `design.py` reads a study file, and `choices.py` the entries of its lists.
`tasks.py` is what a worker does, with `runs.py` for one run and `starts.py` for its start.
`executors.py` hands the tasks to local processes, or to Dask, whose workers run `dask_task.py`.
`profiles.py` says how approaches are compared, and `report.py` writes the results.
"""
