"""The units that results are labelled with, and the width of their bands."""

COUNT_UNITS, DATA_UNITS = "spikes per bin", "as the data"
BAND = 1.96  # standard deviations on either side, for 95%
