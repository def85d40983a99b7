"""The computed figures of Perkins and Arcak, drawn through the public API."""
