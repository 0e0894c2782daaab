"""From a file to its cells, in each format. `files.read_table` is the way in."""
