"""`python -m rtspindle`."""

from rtspindle.cli import main

main()
