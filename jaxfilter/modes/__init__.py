"""The state-space model of a spatial mode: its transfer function, variance and stability.

`dynamics.py` is the interface. Nothing here knows of models or tissues, only of arrays.
"""
