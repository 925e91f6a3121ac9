"""`jaxcc read`: how a file is understood."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcc.cli import options as shared
from jaxcc.cli.console import explain, keep_model_files, note
from jaxcc.cli.options import assignments
from jaxcc.cli.running import deliver, running
from jaxcc.io.contents import Blocks, Titled, View, printable, rounded

if TYPE_CHECKING:
    import pandas as pd

    from jaxcc.data.table import Reading

Found = tuple[list["Reading"], "pd.DataFrame | None"]


def read(
    file: shared.File,
    *,
    reading: shared.AgeTableOptions,
    json: shared.Json = False,
    output: shared.Output = None,
    report: shared.ReportFile = None,
    verbose: shared.Verbose = False,
) -> None:
    """Show how a file is understood, without fitting anything.

    It gives the role of each column, the samples and their fish, and what was left out.
    For example: jaxcc read ages.csv --missing-codes 99
    """
    title = "How a file is understood"
    with running(file, output, None, report, title=title, json=json, cache=False, verbose=verbose):
        import pandas as pd

        readings, samples = _understand(file, reading)
        frame = pd.concat([one.to_frame() for one in readings]).drop_duplicates(ignore_index=True)
        notes = [text for one in readings for text in one.notes]

        def readable() -> Blocks:
            parts: Blocks = [printable(text) for text in notes] or [""]
            parts += ["", Titled("The role of each column", frame, announced=False)]
            if samples is not None:
                parts += ["", Titled("Samples", samples.drop(columns="problem"), announced=False)]
            return parts

        note(*(notes if json else ()))
        deliver(View(frame, readable))
        if samples is not None:
            explain(samples["sample"], samples["problem"])


def _sizes(sets: Any) -> "pd.DataFrame":
    import pandas as pd

    sizes = [(one.name, len(one.years), one.n.sum(), one.problem) for one in sets]
    return pd.DataFrame(sizes, columns=["sample", "years", "n", "problem"])


def _understand(file: Path, options: shared.AgeTableOptions) -> Found:
    """Read a file as the commands that can use it would."""
    import numpy as np
    import pandas as pd

    from jaxcc.data.compositions import Compositions
    from jaxcc.data.labels import headed
    from jaxcc.data.layouts import KeyTableError
    from jaxcc.io.long_table import sets_from_table
    from jaxcc.io.stock_synthesis import is_comp_report
    from jaxcc.io.stock_synthesis_folder import find_comp_report
    from jaxcc.io.tables import OPTIONS, parse_table, read_bytes, source_name
    from jaxcc.logits.samples import read_samples
    from jaxcc.weighting.inputs import read_composition_sets

    keep_model_files(file)
    file = Path(find_comp_report(file))
    raw, name = read_bytes(file), source_name(file)
    text = {option: options[option] for option in OPTIONS}
    rows: dict[str, Any] = {
        "where": assignments(options["where"], "--where", "sex=F"),
        "missing_codes": options["missing_codes"],
    }
    if is_comp_report(raw):
        sets: Any = read_composition_sets(file, **rows, **text)
        return [sets.reading], _sizes(sets)
    try:
        table = parse_table(raw, name, **text)
        if all(headed(table.frame.columns, role) for role in ("observed", "expected")):
            given = {option: options[option] for option in ("bin_column", "sample_size")}
            sets = sets_from_table(table, **rows, **given)
            return [sets.reading], _sizes(sets)
        data: Compositions = shared.load(table, options)
    except KeyTableError as error:
        rows |= {option: options[option] for option in ("count_column", "layout", "missing")}
        found = [
            read_samples(
                parse_table(raw, name, kind, **text), kind, (), width=None, classes=None, **rows
            )
            for kind in error.kinds
        ]
        return [one.reading for one in found if one.reading], None
    fish, labels = np.nan_to_num(data.values) > 0, np.array(data.bin_labels)
    samples = pd.DataFrame({
        "sample": data.samples,
        "fish": rounded(pd.Series(data.sample_size)),
        f"first_{data.kind}": np.where(fish.any(1), labels[fish.argmax(1)], "-"),
        f"last_{data.kind}": np.where(fish.any(1), labels[::-1][fish[:, ::-1].argmax(1)], "-"),
        "problem": data.problems,
    })  # fmt: skip
    return [data.reading] if data.reading else [], samples
