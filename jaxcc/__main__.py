"""Run the command line as `python -m jaxcc`."""

from jaxcc.cli.app import main

if __name__ == "__main__":
    main()
