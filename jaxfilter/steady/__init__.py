"""The homogeneous steady state: which one, whether it can be trusted, and its derivative.

`search.py` chooses among Newton's method and two time integrations of the well-mixed cell.
"""
