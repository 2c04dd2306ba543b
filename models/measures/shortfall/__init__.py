"""The loss functions ℓ of multivariate shortfall risk (Armenti et al. 2016)."""
