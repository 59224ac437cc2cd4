"""Where a fit runs: its processes, their exchanges, and its checkpoints' files."""
