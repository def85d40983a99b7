from jaxfilter.cli.main import main

main()
