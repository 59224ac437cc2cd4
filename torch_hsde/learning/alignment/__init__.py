"""Keeps days in one latent space. Their shared dynamics alone would leave each day's latents free to turn."""
