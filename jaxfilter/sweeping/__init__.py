"""The same analysis at many parameter values."""
