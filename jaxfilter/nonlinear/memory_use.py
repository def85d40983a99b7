"""How many numbers a method holds for each cell. Fitted to the peak memory for 1 to 8 states."""


def explicit_numbers(states: int) -> int:
    return 5 + 10 * states


def implicit_numbers(states: int) -> int:
    """For `solve`, stiff steps and steps with noise. They keep a matrix for each mode."""
    return 4 + 13 * states + 11 * states**2
