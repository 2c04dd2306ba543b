"""From a latent vector to the assets' losses, under any copula."""
