"""Random effects and latent states, integrated out by Laplace's approximation."""
