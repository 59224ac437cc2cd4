"""Cuts whatever has a clock, spike times or samples, into trials of bins, with behaviour on the same bins."""
