"""Run every benchmark in turn, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

failed = []
for script in sorted(Path(__file__).parent.glob("[a-z]*.py")):
    if script.stem not in ("harness", "launches"):
        print(f"\n## {script.stem}\n", flush=True)
        if subprocess.run(
            [sys.executable, "-m", f"benchmarks.{script.stem}"], check=False
        ).returncode:
            failed.append(script.stem)
sys.exit(f"These benchmarks failed: {', '.join(failed)}" if failed else 0)
