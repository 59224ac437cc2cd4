"""Three implementations of one recursion; `types.Backend` is their interface."""
