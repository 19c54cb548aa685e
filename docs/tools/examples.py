"""Run the examples of the manual's pages, and write their real outputs and pictures into it.

`sh` and `python` blocks run in order. A block that starts with a file's name in a comment is that file. A `text` block
straight after an `sh` block is its output, as far as any details. A picture whose title is a path is that file.
`console` blocks need a cluster or the user's own files, and are not run.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pages import DOCS, ROOT

SHOWN_WITH_PICTURES = [DOCS / "tutorial.md", DOCS / "gallery.md"]
_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
_FILE = re.compile(r"# (\S+\.\w+)\n")
_PICTURE = re.compile(r'\]\((pictures/\S+) "(\S+)"\)')


def blocks(page: Path) -> Iterator[re.Match[str]]:
    """Give each block's language, text, and any output that is shown for it."""
    return _BLOCK.finditer(page.read_text(encoding="utf-8"))


def pictures(page: Path) -> list[tuple[str, str]]:
    """Return each picture's path in the manual, and the path at which the examples write it."""
    return _PICTURE.findall(page.read_text(encoding="utf-8"))


def run_examples(page: Path, folder: Path, programs: Path = Path(sys.executable).parent) -> dict[int, str]:
    """Run a page's blocks in the folder with these programs, and return their outputs by the blocks' places."""
    (folder / "jobs").symlink_to(ROOT / "jobs")
    environment = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    outputs = {}
    for block in [*blocks(DOCS / "tutorial.md"), *blocks(page)]:  # other pages may use the tutorial's files
        if name := _FILE.match(block[2]):
            (folder / name[1]).write_text(block[2], encoding="utf-8")
    for block in blocks(page):
        if block[1] in ("sh", "python") and not _FILE.match(block[2]):
            program = ["bash", "-ec"] if block[1] == "sh" else [programs / "python", "-c"]
            done = subprocess.run([*program, block[2]], cwd=folder, env=environment, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"{page.name}: {block[2]}{done.stderr}")
            outputs[block.start()] = done.stdout.partition("\nDetails:")[0]
            for _, made in pictures(page):  # a later command may write over a picture
                kept = folder / "kept" / made
                if (folder / made).exists() and not kept.exists():
                    kept.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copy(folder / made, kept)
    return outputs


def _beginning(line: str) -> list[str]:
    return re.findall(r"[^\W\d]+", line)[:2]


def unlike_the_page(page: Path, folder: Path, outputs: dict[int, str]) -> list[str]:
    """Return the pictures that a run has not made, and the shown lines that no printed one begins like.

    Numbers and the ends of sentences differ between machines, so they are not compared.
    """
    unlike = [made for _, made in pictures(page) if not (folder / made).exists()]
    for block in blocks(page):
        printed = list(map(_beginning, outputs.get(block.start(), "").splitlines()))
        if block[1] == "sh" and block[3] is not None:
            unlike += [line for line in block[3].splitlines() if _beginning(line) not in printed]
    return unlike


def refresh(page: Path) -> None:
    """Write the outputs and the pictures of a page's examples into the manual."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = run_examples(page, Path(folder))
        for shown, made in pictures(page):
            shutil.copy(Path(folder, "kept", made), DOCS / shown)

    def with_output(block: re.Match[str]) -> str:
        if block[3] is None:
            return block[0]
        return f"```{block[1]}\n{block[2]}```\n\n```text\n{outputs[block.start()]}```\n"

    page.write_text(_BLOCK.sub(with_output, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    for each in map(Path, sys.argv[1:]) if sys.argv[1:] else SHOWN_WITH_PICTURES:
        refresh(each)
