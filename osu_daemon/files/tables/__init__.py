"""Tables, from text files and spreadsheets. `_layout.from_table` is the way in."""
