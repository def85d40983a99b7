"""Speed and memory beside baselines. Run `python -m benchmarks` from the project's folder."""
