"""Take one figure from each experiment's results into docs/gallery/: gallery.py FOLDER [NAME ...]

With names, the other figures stay as they are.
"""

import io
import json
import sys
from pathlib import Path

from PIL import Image

from dgstudy import Results
from dgstudy.report.figures.files import drawings
from dgstudy.report.sweep import Sweep

ROOT = Path(__file__).resolve().parent.parent
GALLERY = ROOT / "docs" / "gallery"
# How the figure's name begins, where the report's first one is not the answer to the question.
CHOSEN = {
    "adaptive": "errors vs dofs",
    "boundary-layer": "errors vs nu",
    "bratu": "values vs lambda",
    "cook": "values vs h",
    "flux-methods": "error_u_L2 vs cost",
    "hp": "errors vs dofs",
    "l-shape": "error_u_H1 vs h",
    "locking": "errors vs lambda",
    "penalty": "rate_u_L2 map",
    "penalty-threshold": "values vs degree",
    "poisson": "error_u_L2 vs h",
    "rotation": "solution",
    "stokes-channel": "solution",
    "stokes-pairs": "errors vs nu",
    "sod": "solution",
    "wave-energy": "histories",
}
WIDTH = 1000  # pixels


def figure(folder: Path) -> tuple[bytes, str]:
    if not (folder / "run.json").exists():  # a script that draws its own
        return (folder / "figure.png").read_bytes(), ""
    drawn, _ = drawings(Sweep(Results.load(folder), typeset=True), folder / "pictures")
    chosen = next(each for each in drawn if each.name.startswith(CHOSEN.get(folder.name, "")))
    return chosen.png, chosen.caption


if __name__ == "__main__":
    names = sorted(path.stem for path in (ROOT / "experiments").glob("*.*"))
    before = json.loads((GALLERY / "captions.json").read_text(encoding="utf-8"))
    captions = {name: before.get(name, "") for name in names}
    for name in sys.argv[2:] or names:
        png, captions[name] = figure(Path(sys.argv[1]) / name)
        image = Image.open(io.BytesIO(png)).convert("RGB")
        image.thumbnail((WIDTH, 2 * WIDTH))
        small = image.quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
        small.save(GALLERY / f"{name}.png", optimize=True)
    text = json.dumps(captions, indent=1, ensure_ascii=False)
    (GALLERY / "captions.json").write_text(text + "\n", encoding="utf-8")
