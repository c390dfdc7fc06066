"""Run the manual's examples, and bring their printed output and their figures up to date.

    python scripts/manual_examples.py [PAGE ...]

tests/docs/test_examples.py runs the examples in the same way, and fails where a page is out of date.

A page's fenced blocks run in order, in a folder that holds the repository's example data:

- The `python` blocks of a page share their variables.
- Each line of an `sh` block is a `riskspark` command, which runs in this process.
- A `yaml` block is a whole job file, whose first line is a comment with its name. It is saved under that name.
- A `text` block is what the example before it prints. A line of `...` stands for any number of lines, and
  such a block is mended by hand.
- An example whose first line is a comment that starts with "Needs" or "Sets up" is not run here.

A picture that an example saves replaces the one of that name in docs/images, if its page shows it.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from riskspark.cli import invoke

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
DATA_FOLDERS = ("conf", "docs/data")
OMITTED_LINES = "..."

FENCED_BLOCK = re.compile(r"^```(?P<language>\w*)\n(?P<code>.*?)^```$", re.MULTILINE | re.DOTALL)
NOT_RUN_HERE = re.compile(r"(#|--) (Needs|Sets up) ")
JOB_FILE_NAME = re.compile(r"# ([\w-]+\.yaml)\n")


@dataclass
class Example:
    """A fenced block of code, and the output that its page shows for it."""

    language: str
    code: str
    shown: str | None = None
    shown_at: slice | None = None
    """Where that output stands in the page's text."""

    @property
    def runs_here(self) -> bool:
        """Whether it needs nothing but the local engine."""
        return not NOT_RUN_HERE.match(self.code)

    @property
    def job_file(self) -> str:
        """The name under which a YAML example is saved."""
        name = JOB_FILE_NAME.match(self.code)
        if name is None:
            raise ValueError(f"A YAML example must start with a comment that names its file:\n{self.code}")
        return name[1]


@dataclass
class Reader:
    """Someone who types in a page's examples, in the working folder."""

    variables: dict[str, Any] = field(default_factory=lambda: {"__name__": "__main__"})

    def run(self, example: Example) -> str:
        """Run an example, and return what it prints."""
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if example.language == "python":
                exec(example.code, self.variables)
            elif example.language == "yaml":
                Path(example.job_file).write_text(example.code)
            elif example.language == "sh":
                _run_commands(example.code)
            else:
                raise ValueError(f"Nothing runs an example in {example.language!r}:\n{example.code}")
        return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def _run_commands(script: str) -> None:
    """Run each `riskspark` command of a shell script."""
    for line in script.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if not words:
            continue
        if words[0] != "riskspark":
            raise ValueError(f"Only riskspark's own commands are run, and this is not one: {line}")
        invoke(words[1:])


def pages() -> list[Path]:
    """Return the pages that are written by hand for users."""
    written = [page for page in DOCS.rglob("*.md") if page.parent.name != "reference"]
    written.remove(DOCS / "development.md")
    return [ROOT / "README.md", *sorted(written)]


def examples_of(page: Path) -> list[Example]:
    """Return a page's examples, in order."""
    examples: list[Example] = []
    for block in FENCED_BLOCK.finditer(page.read_text()):
        if block["language"] == "text":
            examples[-1].shown = block["code"]
            examples[-1].shown_at = slice(*block.span("code"))
        else:
            examples.append(Example(block["language"], block["code"]))
    return examples


def copy_example_data(folder: Path) -> None:
    """Give a folder the data files that the examples read from the repository's root."""
    for name in DATA_FOLDERS:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("results"))


def shows(shown: str, printed: str) -> bool:
    """Return whether a page shows what was printed, but for the lines that it marks as omitted."""
    pattern = ""
    for line in shown.splitlines():
        pattern += r"(?:.*\n)*?" if line == OMITTED_LINES else re.escape(line) + r"\n"
    return re.fullmatch(pattern, printed) is not None


def update(page: Path) -> None:
    """Run a page's examples, and replace its output and its pictures."""
    text = page.read_text()
    examples = [example for example in examples_of(page) if example.runs_here]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        copy_example_data(Path(folder))
        reader = Reader()
        outputs = [reader.run(example) for example in examples]
        for picture in Path(folder).glob("*.png"):
            if f"images/{picture.name}" in text:
                shutil.copy(picture, DOCS / "images")

    # Going from the end of the page leaves the earlier positions valid.
    for example, printed in reversed(list(zip(examples, outputs, strict=True))):
        if example.shown is None or example.shown_at is None or shows(example.shown, printed):
            continue
        if OMITTED_LINES in example.shown.splitlines():
            print(f"Mend an excerpt in {page.name} by hand. The example prints:\n{printed}")
        else:
            text = text[: example.shown_at.start] + printed + text[example.shown_at.stop :]
    page.write_text(text)


if __name__ == "__main__":
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        update(chosen)
