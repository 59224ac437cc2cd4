"""The E-step: two engines that return the same estimate."""
