"""The explorer: a local Bokeh page on which a filter follows sliders for its parameters.

`analysis` computes the results through the public API, `page` lays them out, and `server` serves
the page.
"""
