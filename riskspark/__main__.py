"""Runs the command line, as `python -m riskspark`."""

from riskspark.cli import main

main()
