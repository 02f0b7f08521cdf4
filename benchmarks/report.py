"""Shared command-line parser and Markdown table output of the benchmark scripts.

Two HTML comments delimit a table in a page of the manual:

    <!-- table: accuracy/frames -->
    <!-- end table -->

The name is "script/study". With --write, the script replaces the text between the comments.
"""

import argparse
import re
from pathlib import Path

import pandas as pd

DOCS_DIRECTORY = Path(__file__).parents[1] / "docs"


def build_parser(description):
    """Return an argument parser with `description` and the --write option."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--write",
        nargs="?",
        type=Path,
        const=DOCS_DIRECTORY,
        metavar="DIRECTORY",
        help="put the tables in the manual, or in a copy of it in DIRECTORY",
    )
    return parser


def format_markdown(table):
    """Format `table` as a Markdown table with aligned columns."""
    cells = pd.DataFrame([table.columns, *table.to_numpy()]).astype(str)
    widths = cells.map(len).max()
    lines = [map(str.ljust, row, widths, strict=True) for row in cells.to_numpy()]
    lines.insert(1, ("-" * width for width in widths))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"


def publish_table(name, table, output_directory, note="", printed_only=()):
    """Print `table`, and write it to its page in `output_directory` unless that is None.

    `note` follows the table. State the number of draws there, to distinguish a trial run from a
    full run. The columns in `printed_only` are omitted from the manual.
    """
    footer = f"\n{note}\n" if note else ""
    print(f"## {name}\n\n{format_markdown(table)}{footer}", flush=True)
    if output_directory is None:
        return
    start_marker = f"<!-- table: {name} -->\n"
    pattern = re.compile(re.escape(start_marker) + r".*?(?=<!-- end table -->)", re.DOTALL)
    pages = [
        page for page in output_directory.glob("*.md") if pattern.search(page.read_text("utf-8"))
    ]
    if len(pages) != 1:
        raise SystemExit(
            f"Expected 1 page in {output_directory} with {start_marker.strip()}; got {len(pages)}."
        )
    markdown = format_markdown(table.drop(columns=list(printed_only), errors="ignore"))
    text = pattern.sub(
        lambda _: f"{start_marker}\n{markdown}{footer}\n", pages[0].read_text("utf-8")
    )
    pages[0].write_text(text, "utf-8")
