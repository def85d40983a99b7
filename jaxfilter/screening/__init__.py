"""`screen`: which gene networks can make a pattern, over many topologies and parameter sets."""
