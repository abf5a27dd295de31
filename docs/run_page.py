"""Run the code of a page, and renew the output and the figures that the page shows.

A `text` block that directly follows a Python block receives what that block prints. An image that
directly follows a comment such as `<!-- figure: fit.plot() -->` is drawn by that expression.
"""

import argparse
import contextlib
import io
import re
import tempfile
from pathlib import Path

CODE = r"^```python\n(?P<code>(?s:.*?))^```\n(?P<output>\n```text\n(?s:.*?)^```\n)?"
FIGURE = r"^<!-- figure: (?P<figure>.*) -->\n!\[.*\]\((?P<path>.*)\)"
STEP = re.compile(f"{CODE}|{FIGURE}", re.MULTILINE)


def run_page(page: Path) -> None:
    variables = {}

    def run_step(step: re.Match) -> str:
        if step["figure"]:
            eval(step["figure"], variables).savefig(page.parent / step["path"], dpi=110)
            return step[0]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(step["code"], variables)
        if not step["output"]:
            return step[0]
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{step['code']}```\n\n```text\n{output}```\n"

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        page.write_text(STEP.sub(run_step, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path, help="a Markdown file")
    run_page(parser.parse_args().page.resolve())
