"""A job file's YAML, read strictly."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from riskspark.errors import JobError
from riskspark.job import Job
from riskspark.locations import input_keys, output_location


class _Loader(yaml.SafeLoader):
    """YAML in which a repeated key is an error, and `yes`, `no` and `010` stay as typed."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys: Sequence[Any] = [key for key, _ in node.value]
        for index, key in enumerate(keys):
            if key.value in [earlier.value for earlier in keys[:index]]:
                raise JobError(f"Line {key.start_mark.line + 1} repeats the key {key.value!r}: keep one.")
        return super().construct_mapping(node, deep)

    def construct_whole_number(self, node: Any) -> int | str:
        return int(node.value) if re.fullmatch(r"[-+]?(0|[1-9]\d*)", node.value) else node.value


_Loader.add_constructor("tag:yaml.org,2002:bool", lambda loader, node: node.value)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole_number)


def parse_yaml(text: str, what: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise JobError(f"{what} is not valid YAML: {error}") from None


def load_job(path: Path, input: str | Path | None = None, output: str | Path | None = None) -> tuple[Job, str]:
    """Read a job file; returns the job and the file's text. `input` and `output` replace the file's own."""
    try:
        text = path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise JobError(f"Cannot read the job file {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise JobError(f"The job file {path} is not UTF-8 text: save it as that.") from None
    keys = parse_yaml(text, f"The job file {path}")
    if not isinstance(keys, dict):
        raise JobError(f"The job file {path} must hold keys such as job, input and models.")
    keys.setdefault("name", path.stem)
    if input is not None and isinstance(own := keys.get("input") or {}, dict):
        keys["input"] = own | input_keys(input)
    if output is not None:
        keys["output"] = output_location(output, Path.cwd())
    return Job.parse(keys), text
