"""The model of one cell: its equations, reactions, conservation laws and linearization."""
