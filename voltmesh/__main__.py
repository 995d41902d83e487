from voltmesh.cli import main

main()
