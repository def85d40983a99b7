"""Ordinary models to sweep with default options. Importing the cases needs only NumPy."""

from benchmarks.corpus.cases import CASES, Case

__all__ = ["CASES", "Case"]
