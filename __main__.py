from .study.cli.entry import main

main()
