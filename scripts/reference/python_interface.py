"""The page about the public Python names.

Types are copied from the source, because what `inspect` prints for them changes with Python and with pandas.
"""

import ast
import inspect
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any

import riskspark
from reference.markup import WIDTH, code, fenced, link, paragraph, prose, table
from riskspark import figures

_INDENT = " " * 4
_ENTRY = re.compile(r"^(\w+): ", re.MULTILINE)
"""Matches the start of `name: its description`."""
_SECTION_TABLES = {"Args:": "Parameter", "Attributes:": "Attribute", "Raises:": "Raises"}
_TYPE_NAMES = {
    "Data": "A Spark or pandas DataFrame, a path, or a catalog table's name.",
    "RelatedTable": 'The same, or a table\'s keys as in a job file, with any DataFrame under "data".',
    "Horizons": 'One horizon or a list of them, such as `5` or `[5, "age:90"]`.',
    "Columns": "A dict from riskspark's name for a column to yours.",
    "Keys": "A dict of the keys that a [job file](job-file.md#nested-keys) has in that place.",
    "Frame": "A Spark DataFrame, or a pandas one from the local engine.",
    "Floats": "A NumPy array of floating-point numbers.",
    "Ints": "A NumPy array of whole numbers.",
    "Scores": "A dict from a column of the table `scores` to an array, with a value for each person.",
}


def page() -> list[str]:
    """Return python.md."""
    public = {f"riskspark.{name}": getattr(riskspark, name) for name in riskspark.__all__}
    groups: dict[str, dict[str, Any]] = {
        "Functions": {name: member for name, member in public.items() if inspect.isfunction(member)},
        "Classes": {name: member for name, member in public.items() if inspect.isclass(member)},
        "Figures": {f"riskspark.figures.{name}": getattr(figures, name) for name in figures.__all__},
    }
    overview = []
    sections = []
    for heading, members in groups.items():
        sections.append(f"## {heading}")
        if heading == "Figures":
            sections += _docstring(figures)
        for name, member in members.items():
            summary, _, _ = (inspect.getdoc(member) or "").partition("\n\n")
            overview.append([link(code(name.removeprefix("riskspark.")), name), prose(summary)])
            sections.append(f"### `{name}`")
            sections += _class(name, member) if inspect.isclass(member) else _function(name, member)
    return [
        "# Python interface",
        paragraph(
            """These names are public, after `import riskspark`. Every other module is internal, and may change.
            A job's function takes the [keys of its job file](job-file.md) as keywords; one that is left as
            `None` has the key's default."""
        ),
        table(["Name", "What it is for"], overview),
        *sections,
        "## Names of types",
        "The signatures use these names, which are not for import.",
        table(["Name", "What it stands for"], [[code(name), text] for name, text in _TYPE_NAMES.items()]),
    ]


def _function(name: str, function: Callable[..., Any]) -> list[str]:
    return [fenced(_signature(name, function), "python"), *_docstring(function)]


def _class(name: str, public_class: type) -> list[str]:
    blocks = []
    constructor = vars(public_class).get("__init__")
    if constructor:
        blocks.append(fenced(_signature(name, constructor).removesuffix(" -> None"), "python"))
    blocks += _docstring(public_class)

    members: dict[str, Any] = {}
    for ancestor in reversed(public_class.__mro__):
        if ancestor.__module__.startswith("riskspark"):
            members |= {key: member for key, member in vars(ancestor).items() if not key.startswith("_")}
    attributes = dict(_documented_attributes(public_class))
    for key, member in members.items():
        if isinstance(member, property | cached_property):
            attributes[key] = member.__doc__ or ""
    blocks.append(
        table(["Attribute", "Description"], [[code(key), prose(text)] for key, text in attributes.items()])
    )

    for key, member in members.items():
        if inspect.isfunction(member):
            blocks += [f"#### `{public_class.__name__}.{key}`", *_function(key, member)]
    return blocks


def _documented_attributes(public_class: type) -> Iterator[tuple[str, str]]:
    """Yield each public attribute that is assigned with a string under it, and that string."""
    for node in ast.walk(_source_tree(public_class)):
        if not isinstance(node, ast.ClassDef | ast.FunctionDef):
            continue
        for statement, following in pairwise(node.body):
            if not isinstance(following, ast.Expr) or not isinstance(following.value, ast.Constant):
                continue
            if isinstance(statement, ast.Assign | ast.AnnAssign):
                target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
                name = ast.unparse(target).removeprefix("self.")
                if not name.startswith("_"):
                    yield name, str(following.value.value)


def _source_tree(member: Any) -> ast.stmt:
    return ast.parse(textwrap.dedent(inspect.getsource(member))).body[0]


def _signature(name: str, function: Callable[..., Any]) -> str:
    """Return a function's signature: on one line if it fits, and otherwise with a line for each parameter."""
    definition = _source_tree(function)
    assert isinstance(definition, ast.FunctionDef)
    types = {node.arg: node.annotation for node in ast.walk(definition.args) if isinstance(node, ast.arg)}

    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name == "self":
            continue
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parameters:
            parameters.append("*")
        text = f"{parameter.name}: {_type(types[parameter.name], function)}"
        if parameter.default is not parameter.empty:
            text += f" = {parameter.default!r}".replace("'", '"')
        parameters.append(text)

    result = _type(definition.returns, function)
    one_line = f"{name}({', '.join(parameters)}) -> {result}"
    if len(one_line) <= WIDTH:
        return one_line
    return "\n".join([f"{name}(", *(f"{_INDENT}{text}," for text in parameters), f") -> {result}"])


def _type(annotation: ast.expr | None, function: Callable[..., Any]) -> str:
    """Return a type as the source has it."""
    assert annotation, f"{function.__qualname__} lacks a type."
    if isinstance(annotation, ast.Constant):
        return str(annotation.value)
    return ast.unparse(annotation).replace("'", '"')


def _docstring(member: Any) -> list[str]:
    """Return a docstring as Markdown: its prose, its examples, and a table for each list of names."""
    blocks = []
    paragraphs = re.split(r"\n(?=\n)", inspect.getdoc(member) or "")
    for is_example, run in groupby(
        paragraphs, key=lambda text: not text.strip() or text.lstrip("\n").startswith(_INDENT)
    ):
        if is_example:
            blocks.append(fenced(textwrap.dedent("\n".join(run)).strip("\n"), "python"))
        else:
            blocks += [_docstring_paragraph(text.strip("\n")) for text in run]
    return blocks


def _docstring_paragraph(text: str) -> str:
    first_line, _, rest = text.partition("\n")
    if first_line in _SECTION_TABLES:
        return _entries(_SECTION_TABLES[first_line], textwrap.dedent(rest))
    if first_line == "Returns:":
        return paragraph(f"**Returns:** {prose(rest)}")
    if _ENTRY.match(text):
        return _entries("Parameter", text)
    return paragraph(prose(text))


def _entries(heading: str, text: str) -> str:
    """Return lines of the form `name: description` as a table."""
    parts: Sequence[str] = _ENTRY.split(text)[1:]
    rows = []
    for name, description in zip(parts[::2], parts[1::2], strict=True):
        rows.append([code(name), prose(description)])
    return table([heading, "When" if heading == "Raises" else "Description"], rows)
