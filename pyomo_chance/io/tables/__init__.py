"""Finding a table of scenarios in a CSV, TSV, Excel, Parquet or NumPy file.

`sources` recognises the kind of file, and `text` splits a text file into rows of cells. In such rows,
`remarks` drops the comments, `grid`, `header` and `layout` find the table, and `values` converts its cells to
numbers by the rules in `cells`. Finally `table` separates the probabilities and checks the result.

Where a file is ambiguous, nothing is guessed: an error names the keyword that settles it. The messages of
these errors start in lower case, because `reader` puts the file's name in front.
"""
