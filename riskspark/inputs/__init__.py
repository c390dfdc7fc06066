"""Files and tables to checked people."""
