"""Lines through the last period of simulated paths."""
