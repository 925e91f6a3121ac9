"""The share of each built-in study's time that is spent outside compiled programs, on one core."""

import statistics
import warnings

import jaxcc
from benchmarks import harness, launches
from jaxcc.experiments.builtin import NAMES


def measure(name: str) -> list[object]:
    """Run a study at its default size, after a run of one replicate has compiled it."""
    warnings.simplefilter("ignore", jaxcc.JaxccWarning)
    study = jaxcc.builtin_study(name)
    compiling = harness.timed(lambda: study.run(1, seed=1))[0]
    runs: list[tuple[float, float]] = []
    while len(runs) < 5 and sum(seconds for seconds, _ in runs) < 5:
        with launches.recording() as made:
            seconds = harness.timed(lambda: study.run(seed=1))[0]
        runs.append((seconds, 1 - sum(launch.seconds for launch in made) / seconds))
    seconds, share = map(statistics.median, zip(*runs, strict=True))
    return [
        f"`{name}`",
        f"{seconds:.2f}",
        f"{share:.1%}",
        len(made),
        made[0].width,
        f"{compiling:.0f}",
    ]


def main() -> None:
    """Print the table."""
    harness.describe_machine()
    harness.report(
        ["study", "seconds", "on the host", "launches", "width", "compile (s)"],
        [harness.on_cores(1, measure, name) for name in NAMES if name != "population-recovery"],
    )


if __name__ == "__main__":
    main()
