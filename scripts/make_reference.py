"""Write the job file's JSON Schema and the pages of docs/reference/ from the code.

python scripts/make_reference.py            writes them
python scripts/make_reference.py --check    lists those that are stale, and fails if there are any
"""

import argparse
import sys
from pathlib import Path

from reference import commands, job_file, python_interface, results

from riskspark.pipelines.schema import job_schema, schema_text

ROOT = Path(__file__).resolve().parents[1]
NOTICE = "<!-- Made from the code by scripts/make_reference.py. Edit the code, and run that. -->"


def generated_files() -> dict[Path, str]:
    """Return the text that each generated file should have."""
    schema = job_schema()
    pages = {
        "python.md": python_interface.page(),
        "commands.md": commands.page(),
        "job-file.md": job_file.keys_page(schema),
        "models.md": job_file.models_page(schema),
        "features-together.md": job_file.features_page(),
        "tables.md": results.tables_page(),
        "checks.md": results.checks_page(),
        "metrics.md": results.metrics_page(),
    }
    files = {ROOT / "riskspark" / "job.schema.json": schema_text()}
    for name, blocks in pages.items():
        files[ROOT / "docs" / "reference" / name] = "\n\n".join([*filter(None, blocks), NOTICE]) + "\n"
    return files


def main() -> None:
    """Write the stale files, or with --check only name them."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--check", action="store_true", help="write nothing")
    only_check = parser.parse_args().check

    stale = []
    for path, text in generated_files().items():
        if path.exists() and path.read_text(encoding="utf-8") == text:
            continue
        stale.append(path.relative_to(ROOT).as_posix())
        if not only_check:
            path.parent.mkdir(exist_ok=True)
            path.write_text(text, encoding="utf-8", newline="\n")
    if only_check and stale:
        sys.exit(f"Stale: {', '.join(stale)}. To mend that, run python scripts/make_reference.py")
    print(f"Wrote {', '.join(stale)}." if stale else "The reference is current.")


if __name__ == "__main__":
    main()
