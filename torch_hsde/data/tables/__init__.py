"""Tables, from text or DataFrames: their layout, their cells, and the roles of their columns."""
