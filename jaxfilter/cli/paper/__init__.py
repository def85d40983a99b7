"""Reproduce the computed figures of Perkins and Arcak through the public API."""
