"""Textbook numerical methods on bare arrays, each written once for the whole package."""
