"""Images and arrays."""
