"""Several days in one latent space: opening them, starting their models, and their LightningModule."""
