"""Per-mode numerics on bare arrays. Nothing here knows of models or tissues."""
