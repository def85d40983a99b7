"""The memory that each method needs, in numbers for each cell.

The formulas are fitted to the measured peak for 1 to 8 states.
"""


def explicit_numbers(states: int) -> int:
    """Return the numbers for each cell that explicit steps hold."""
    return 5 + 10 * states


def implicit_numbers(states: int) -> int:
    """Return those of `solve`, stiff steps and noisy steps, which keep a matrix for each mode."""
    return 4 + 13 * states + 11 * states**2
