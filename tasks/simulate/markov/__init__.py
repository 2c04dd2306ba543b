"""What Markov moves of the latent vector share, whatever the copula."""
