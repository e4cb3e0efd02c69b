"""Many solves at once: grids, executors, figures and reports."""
