"""From what a tissue should do to parameters, or to a prepattern, that make it so."""
