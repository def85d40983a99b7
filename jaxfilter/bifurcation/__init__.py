"""Where a stable tissue loses its stability, and what forms there."""
