"""`python -m gnejax`."""

from gnejax.cli import main

if __name__ == "__main__":
    main()
