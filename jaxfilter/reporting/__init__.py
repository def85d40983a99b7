"""What a user sees during a long call: progress bars, and a notice while code compiles."""
