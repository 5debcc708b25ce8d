from homer_hep.cli.main import main

main()
