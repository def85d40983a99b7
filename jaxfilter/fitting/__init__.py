"""`fit`, `sensitivity` and `invert`: from a wanted behaviour to parameters or an input."""
