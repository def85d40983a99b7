"""`sweep`: the filter's measures at many parameter sets, in chunks, into memory or a store."""
