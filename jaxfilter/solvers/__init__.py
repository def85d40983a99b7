"""Solvers for a linearized tissue: fast transforms, eigenvectors, Chebyshev series, sparse LU.

`choice.bind` chooses one for a model and a tissue, and nothing else asks which.
"""
