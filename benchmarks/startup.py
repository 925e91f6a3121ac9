"""Second runs of `jaxcc fit` and `jaxcc assess`, against the time to import JAX and pandas."""

import os
import statistics
import subprocess
import sys
import tempfile

from benchmarks import harness


def main() -> None:
    """Time each command in turn, and print medians."""
    harness.describe_machine()
    fit = [sys.executable, "-m", "jaxcc", "fit", str(harness.reference_file("data/quillback.csv"))]
    fit += ["--first-age", "5", "--plus-age", "28", "--min-proportion", "0.025"]
    fit += ["--full-selectivity-age", "20", "--anomalies", "11,19", "--sample"]
    cod = harness.reference_file("data/lowestoft/nscod")
    assess = [sys.executable, "-m", "jaxcc", "assess", str(cod), "--model", "lognormal"]
    commands = {
        '`python -c "import jax, pandas"`': [sys.executable, "-c", "import jax, pandas"],
        "`jaxcc fit`, four cases, run again": [*fit, "2004"],
        "the same on another year": [*fit, "1992"],
        "the same with `--bootstrap 10000 --case 4`": [
            *fit,
            "2004",
            "--case",
            "4",
            "--bootstrap",
            "10000",
        ],
        "`jaxcc assess --model lognormal` on cod, run again": assess,
    }
    with tempfile.TemporaryDirectory() as cache:

        def seconds(command: list[str]) -> float:
            env = {**os.environ, "JAXCC_CACHE_DIR": cache}
            return harness.timed(
                lambda: subprocess.run(command, env=env, check=True, capture_output=True)
            )[0]

        cold = seconds([*fit, "2004"]), seconds(assess)
        rounds = [[seconds(command) for command in commands.values()] for _ in range(6)][1:]
    times = dict(zip(commands, map(statistics.median, zip(*rounds, strict=True)), strict=True))
    for name, value in zip(("fit", "assess"), cold, strict=True):
        times[f"`jaxcc {name}`, first run, which compiles"] = value
    base = next(iter(times.values()))
    rows = [(name, f"{value:.2f}", f"{value / base:.1f}") for name, value in times.items()]
    harness.report(["command", "seconds", "times the import"], rows)


if __name__ == "__main__":
    main()
