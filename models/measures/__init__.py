"""Risk measures, and the loss functions of multivariate shortfall."""
