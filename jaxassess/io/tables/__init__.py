"""Tables from CSV, TSV, workbooks and frames: first as cells, then by year and age."""
