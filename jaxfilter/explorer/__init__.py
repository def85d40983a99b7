"""A local page on which the filter follows its parameters. It uses the public calls only."""
