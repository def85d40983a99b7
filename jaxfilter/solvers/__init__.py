"""The ways to solve a linearized tissue. `bind` chooses one, and nothing else asks which."""
