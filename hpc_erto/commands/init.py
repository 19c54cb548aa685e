"""`hpc-erto init`."""

from pathlib import Path
from typing import Annotated

import typer

from hpc_erto.errors import InputError


def init(path: Annotated[Path, typer.Argument(metavar="JOB")] = Path("job.toml")) -> None:
    """Write a commented starter job."""
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write((Path(__file__).parents[1] / "job/starter.toml").read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    print(f"Wrote {path}. Edit it, then run: hpc-erto design {path} -o result")
