"""Run the benchmarks: `in_process`, `commands`, or single lines by name. By default, all of them."""

import os
import sys

import commands
import in_process

GROUPS = {"in_process": in_process.LINES, "commands": commands.LINES}
LINES = in_process.LINES | commands.LINES


def main(words: list[str]) -> None:
    names = [name for word in words or GROUPS for name in GROUPS.get(word, [word])]
    if unknown := [name for name in names if name not in LINES]:
        sys.exit(f"There is no benchmark {unknown[0]}. Name some of: {', '.join([*GROUPS, *LINES])}.")
    print(f"{os.cpu_count()} cores; all data are simulated")
    for name in names:
        LINES[name]()
        sys.stdout.flush()


if __name__ == "__main__":
    main(sys.argv[1:])
