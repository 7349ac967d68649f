"""Finding a table of scenarios in a CSV, TSV, Excel, Parquet or NumPy file."""
