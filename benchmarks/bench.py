"""Run the benchmarks: the group `in_process` or `commands`, or single lines by name. By default, all."""

import argparse
import os
import sys

import commands
import in_process

GROUPS = {"in_process": in_process.LINES, "commands": commands.LINES}
LINES = in_process.LINES | commands.LINES
"""Each line takes the share of its full size at which to run, and prints what it measured."""


def main() -> None:
    """Run the lines that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join([*GROUPS, *LINES]))
    parser.add_argument(
        "--scale", type=float, default=1.0, help="run at this share of the size, to see that a line works"
    )
    arguments = parser.parse_args()

    names: list[str] = []
    for name in arguments.names or GROUPS:
        if name not in GROUPS and name not in LINES:
            parser.error(f"There is no benchmark {name}. Name some of: {', '.join([*GROUPS, *LINES])}.")
        names += GROUPS.get(name, [name])

    print(f"{os.cpu_count()} cores; all data are simulated")
    if arguments.scale != 1:
        print(f"At {arguments.scale:g} of the size, the targets do not apply.")
    for name in names:
        LINES[name](arguments.scale)
        sys.stdout.flush()


if __name__ == "__main__":
    main()
