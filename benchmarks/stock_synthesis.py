"""First and second runs of `jaxcc likelihoods` on a seasonal assessment of albacore."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import harness

OPTIONS = ("--show tuning", "", "--plot residuals.png", "--plot all.pdf")


def _runs(file: Path, options: str) -> tuple[str, str, int]:
    """Return the seconds with an empty cache and with a full one, and the programs compiled."""
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder) / "cache"
        words = [str(Path(folder) / word) if "." in word else word for word in options.split()]
        run = functools.partial(
            subprocess.run,
            [sys.executable, "-m", "jaxcc", "likelihoods", str(file), "--seed", "1", *words],
            env={**os.environ, "JAXCC_CACHE_DIR": str(cache)},
            check=True,
            capture_output=True,
        )
        first, second = (f"{harness.timed(run, repeats)[0]:.1f}" for repeats in (1, 3))
        return first, second, len(list(cache.glob("*-cache")))


def main() -> None:
    """Time each command on the file's six data sets."""
    harness.describe_machine()
    file = harness.reference_file("data/ss3/albacore_seasonal_CompReport.sso.gz")
    rows = [(f"`{words}`" if words else "none", *_runs(file, words)) for words in OPTIONS]
    harness.report(["options", "first run (s)", "second run (s)", "programs compiled"], rows)


if __name__ == "__main__":
    main()
