"""What EM needs around its iterations: a started model, the data's size, seeds, and the E-step of ragged trials."""
