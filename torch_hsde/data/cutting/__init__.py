"""From what any reader hands over to a `Recording`. `trials.py` has the steps in their order."""
