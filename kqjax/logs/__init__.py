"""Reading logged transitions from tables, arrays and data sets."""
