"""The sequential Monte Carlo sampler of Targino, Peters and Shevchenko (2015)."""
