"""Tables, from text or DataFrames: their cells, the roles of their columns, and the trials in their rows."""
