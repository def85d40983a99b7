"""The full nonlinear tissue: the check on the filter."""
