from beliefstream.cli import main

main()
