"""One cell: its equations, steady states and linearization."""
