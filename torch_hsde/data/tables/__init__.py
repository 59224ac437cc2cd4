"""Tables, from files or DataFrames: from their text to columns, and from those to times and labels."""
