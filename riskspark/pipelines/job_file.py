"""A job file's YAML, read strictly."""

import re
from pathlib import Path
from typing import Any

import yaml

from riskspark.core.errors import InputError, JobError
from riskspark.core.locations import input_keys, output_location
from riskspark.inputs.dialect import decoded
from riskspark.pipelines.job import Job

MOST_BYTES, MOST_VALUES = 4 << 20, 2_000_000


class _Loader(yaml.SafeLoader):
    """YAML in which a repeated key is an error, and `yes`, `no` and `010` stay as typed."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise JobError(f"Line {key.start_mark.line + 1} repeats the key {key.value!r}: keep one.")
            seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_whole_number(self, node: Any) -> int | str:
        return int(node.value) if re.fullmatch(r"[-+]?(0|[1-9]\d*)", node.value) else node.value


_Loader.add_constructor("tag:yaml.org,2002:bool", lambda loader, node: node.value)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole_number)


def _size(node: Any, known: dict[int, int]) -> int:
    """With every alias spelled out."""
    if id(node) not in known:
        parts = [] if node is None or isinstance(node, yaml.ScalarNode) else node.value
        known[id(node)] = 1 + sum(
            _size(it, known) for part in parts for it in (part if isinstance(part, tuple) else [part])
        )
    return known[id(node)]


def parse_yaml(text: str, what: str) -> Any:
    try:
        # Text that is pasted from a page or a mail has no-break spaces where YAML needs plain ones.
        loader = _Loader(re.sub("(?m)(^|(?<=[:,-]))[ \u00a0]+", lambda found: " " * len(found[0]), text))
        if _size(node := loader.get_single_node(), {}) > MOST_VALUES:
            raise JobError(
                f"{what} has over {MOST_VALUES:,} values once its aliases are spelled out: use fewer."
            )
        return node and loader.construct_document(node)
    except RecursionError:
        raise JobError(f"{what} is nested too deeply, or holds itself.") from None
    except yaml.YAMLError as error:
        raise JobError(
            f"{what} is not valid YAML: {error}" + "\nIndent with spaces." * ("'\\t'" in str(error))
        ) from None


def load_job(path: Path, input: str | Path | None = None, output: str | Path | None = None) -> tuple[Job, str]:
    """Read a job file; returns the job and the file's text. `input` and `output` replace the file's own."""
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
        if len(content) > MOST_BYTES:
            raise JobError(
                f"{path} is over {MOST_BYTES >> 20} MB, too large for a job file: put its tables in files."
            )
        text = decoded(content, f"the job file {path}").replace("\r\n", "\n")
    except OSError as error:
        raise JobError(f"Cannot read the job file {path}: {error.strerror}.") from None
    except InputError as error:
        raise JobError(str(error)) from None
    keys = parse_yaml(text, f"The job file {path}")
    if not isinstance(keys, dict):
        raise JobError(f"The job file {path} must hold keys such as job, input and models.")
    keys.setdefault("name", path.stem)
    if input is not None and isinstance(own := keys.get("input") or {}, dict):
        keys["input"] = own | input_keys(input)
    if output is not None:
        keys["output"] = output_location(output, Path.cwd())
    return Job.parse(keys), text
