from x400milter.cli import main

main()
