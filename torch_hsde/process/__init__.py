"""The latent process: waiting times, marks, bridges and their hyperpriors."""
