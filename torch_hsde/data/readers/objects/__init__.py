"""Objects of other libraries, each read by its own metadata. Their libraries are never imported for this."""
