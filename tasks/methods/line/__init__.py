"""Method `line`. The lines themselves come from the copula: see `tasks.simulate`."""
