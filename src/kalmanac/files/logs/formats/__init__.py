"""Each kind of file that is not plain delimited text, as a table."""
