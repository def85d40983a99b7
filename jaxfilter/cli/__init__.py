"""The `jaxfilter` command line, built on Typer.

`main` sets up the process, `app` registers the commands, and each command has its own module. A
command's docstring is its --help text. JAX is imported only inside commands, so that help is quick.
"""
