"""A job file's YAML, read strictly."""

import re
from pathlib import Path
from typing import Any

import yaml

from riskspark.core.errors import InputError, JobError
from riskspark.inputs.encodings import decoded

MOST_BYTES = 4 << 20
MOST_VALUES = 2_000_000
"""The most values in a job file once its aliases are spelled out, which can multiply them without bound."""

_PLAIN_WHOLE_NUMBER = re.compile(r"[-+]?(0|[1-9]\d*)")
_SPACES_THAT_MATTER = re.compile("(?m)(^|(?<=[:,-]))[ \u00a0]+")
"""Text that is pasted from a page or a mail has no-break spaces where YAML needs plain ones."""


class _StrictLoader(yaml.SafeLoader):
    """YAML in which a repeated key is an error, and `yes`, `no`, dates and `010` stay as typed."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                continue
            if key.value in seen:
                raise JobError(f"Line {key.start_mark.line + 1} repeats the key {key.value!r}: keep one.")
            seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_as_typed(self, node: Any) -> str:
        return node.value

    def construct_text(self, node: Any) -> str:
        """Join the two escapes in which JSON writes a character such as an emoji, which PyYAML leaves apart."""
        return self.construct_scalar(node).encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")

    def construct_whole_number(self, node: Any) -> int | str:
        return int(node.value) if _PLAIN_WHOLE_NUMBER.fullmatch(node.value) else node.value


_StrictLoader.add_constructor("tag:yaml.org,2002:bool", _StrictLoader.construct_as_typed)
_StrictLoader.add_constructor("tag:yaml.org,2002:timestamp", _StrictLoader.construct_as_typed)
_StrictLoader.add_constructor("tag:yaml.org,2002:str", _StrictLoader.construct_text)
_StrictLoader.add_constructor("tag:yaml.org,2002:int", _StrictLoader.construct_whole_number)


def _count_values(node: Any, counted: dict[int, int]) -> int:
    """Return how many values a node has with every alias spelled out. `counted` remembers each node's."""
    if id(node) not in counted:
        children = []
        if isinstance(node, yaml.MappingNode):
            children = [child for pair in node.value for child in pair]
        elif isinstance(node, yaml.SequenceNode):
            children = node.value
        counted[id(node)] = 1 + sum(_count_values(child, counted) for child in children)
    return counted[id(node)]


def parse_yaml(text: str, what: str) -> Any:
    """Return the value of some YAML. `what` names the text in an error."""
    text = _SPACES_THAT_MATTER.sub(lambda spaces: " " * len(spaces[0]), text)
    try:
        loader = _StrictLoader(text)
        node = loader.get_single_node()
        if _count_values(node, {}) > MOST_VALUES:
            raise JobError(
                f"{what} has over {MOST_VALUES:,} values once its aliases are spelled out: use fewer."
            )
        return node and loader.construct_document(node)
    except RecursionError:
        raise JobError(f"{what} is nested too deeply, or holds itself.") from None
    except yaml.YAMLError as error:
        message = f"{what} is not valid YAML: {error}"
        if "'\\t'" in str(error):
            message += "\nIndent with spaces."
        elif "while parsing a flow" in str(error):
            message += "\nInside {} or [], quote a value that has a comma or a bracket, such as a formula."
        raise JobError(message) from None


def read_job_file(path: Path) -> tuple[dict[str, Any], str]:
    """Return a job file's keys and its text. A job without a name is given that of the file."""
    text = _read_text(path)
    keys = parse_yaml(text, f"The job file {path}")
    if not isinstance(keys, dict):
        raise JobError(f"The job file {path} must hold keys such as job, input and models.")
    return {"name": path.stem} | keys, text


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise JobError(f"Cannot read the job file {path}: {error.strerror}.") from None
    if len(content) > MOST_BYTES:
        raise JobError(
            f"{path} is over {MOST_BYTES >> 20} MB, too large for a job file: put its tables in files."
        )
    try:
        return decoded(content, f"the job file {path}").replace("\r\n", "\n")
    except InputError as error:
        raise JobError(str(error)) from None
