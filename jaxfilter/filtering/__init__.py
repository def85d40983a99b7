"""`analyze` and `Filter`: where a cell's linearization meets a tissue's modes."""
