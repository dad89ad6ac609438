"""`python -m jaxbss` is the `jaxbss` command."""

from jaxbss.cli import main

if __name__ == "__main__":
    main()
