"""`python -m pybilevel`."""

from pybilevel.cli import main

if __name__ == "__main__":
    main()
