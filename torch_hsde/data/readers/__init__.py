"""One reader a source. Each turns it into `Samples`."""
