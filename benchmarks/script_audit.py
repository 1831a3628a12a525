"""Seconds that the audit of a script with 100,000 unknowns takes, beyond the script and compiling.

The processor time of this process is given too, as other work on the machine does not enter it.
"""

import tempfile
import time
from pathlib import Path

from dgstudy.diagnosis.scripts.auditing import audit_statement
from dgstudy.diagnosis.scripts.running import Script

EXAMPLE = Path(__file__).parents[1] / "tests/diagnosis/scripts/sipg.py"
CHANGES = {
    "sound": ("", ""),
    "a lost coefficient": ("avg(k * grad(u))", "avg(grad(u))"),
    "a small penalty": ("40.0", "1.0"),
}


def audited(text: str, cells: int) -> tuple[float, float, list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "script.py")
        path.write_text(text.replace("8, 8", f"{cells}, {cells}").partition("\nuh = ")[0])
        script = Script(path, [])
    wall, processor = time.perf_counter(), time.process_time()
    audits = audit_statement(script.statement({}), script.exact("u_exact"))
    results = [audit.result for audit in audits]
    return time.perf_counter() - wall, time.process_time() - processor, results


for label, change in CHANGES.items():
    text = EXAMPLE.read_text().replace(*change, 1)
    audited(text, 8)  # which compiles
    wall, processor, results = audited(text, 130)  # 101,400 unknowns
    print(f"{label}: {wall:.1f} s, {processor:.1f} s of processor time: {', '.join(results)}")
