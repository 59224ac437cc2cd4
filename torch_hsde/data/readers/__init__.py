"""Each reader turns its source into `Samples`: arrays, series or spikes with their tables. None of them cuts."""
