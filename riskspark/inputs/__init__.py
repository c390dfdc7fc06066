"""Reading files and tables into batches of checked people."""
