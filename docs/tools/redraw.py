"""Redraw the committed figures of the gallery and the tutorial: `scripts/docs figures [NAME...]`.

A study's script saves a PNG of its own name. The tutorial's `pictures/tutorial-NAME.png` is the
`NAME.png` that its examples save.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
_LARGEST = (1100, 760)  # pixels: a little wider than the site's column of text


def redraw(arguments: list[str | Path], figures: dict[str, Path]) -> None:
    """Run Python in an empty folder, and keep a small copy of each figure that it saves there."""
    environment = os.environ | {"PYTHONPATH": str(DOCS.parent), "MPLBACKEND": "Agg"}
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True)
        for name, target in figures.items():
            with Image.open(Path(folder, name)) as saved:
                image = saved.convert("RGB")
            image.thumbnail(_LARGEST, Image.Resampling.LANCZOS)
            image.quantize(256, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)
            print(f"Drew {target.relative_to(DOCS.parent)}")


def main(names: list[str]) -> None:
    """Redraw the figures of these studies, or of "tutorial". With no names, redraw them all."""
    tutorial = DOCS / "tutorial.md"
    shown = re.findall(r"\(pictures/tutorial-(.*?)\)", tutorial.read_text("utf-8"))
    jobs = {
        script.stem: ([script], {f"{script.stem}.png": script.with_suffix(".png")})
        for script in sorted(DOCS.glob("gallery/*.py"))
    }
    jobs["tutorial"] = (
        ["-m", "tests.test_docs", tutorial],
        {name: DOCS / "pictures" / f"tutorial-{name}" for name in shown},
    )
    if unknown := set(names) - set(jobs):
        sys.exit(f"There are no figures for {min(unknown)}. Choose from: {', '.join(jobs)}.")
    for name in names or jobs:
        redraw(*jobs[name])


if __name__ == "__main__":
    main(sys.argv[1:])
