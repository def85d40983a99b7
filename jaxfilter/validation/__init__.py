"""Checks of the arguments of public calls, and of the size and memory of a job."""
