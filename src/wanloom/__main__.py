from wanloom.cli import main

main()
