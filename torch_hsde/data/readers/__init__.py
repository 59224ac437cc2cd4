"""One reader a format. Each turns its source into `Samples`, or spike times into binned `Samples`."""
