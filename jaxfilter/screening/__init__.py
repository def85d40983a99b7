"""Which networks can do it: many topologies, each at many parameter sets."""
