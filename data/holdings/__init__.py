"""Users' positions, benchmarks, trades and limits, from files, jobs and pandas objects."""
