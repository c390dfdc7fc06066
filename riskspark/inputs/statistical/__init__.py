"""The files of SAS, Stata and SPSS, read as each file declares its values."""
