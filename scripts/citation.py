"""Copy the package's version into CITATION.cff."""

import re
import runpy
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

if __name__ == "__main__":
    version = runpy.run_path(str(ROOT / "dgstudy" / "version.py"))["__version__"]
    citation = ROOT / "CITATION.cff"
    text = citation.read_text(encoding="utf-8")
    citation.write_text(re.sub(r"(?m)^version: .*", f"version: {version}", text), encoding="utf-8")
