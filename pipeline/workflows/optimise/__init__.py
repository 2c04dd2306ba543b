"""From a job's [optimise] to trades, which are then checked as any what-if is."""
