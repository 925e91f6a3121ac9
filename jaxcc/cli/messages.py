"""What a command says. It is printed here, and kept for the report."""

import contextlib
import errno
import os
import re
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jaxcc.cli.record import current_run, keep_notes
from jaxcc.cli.text_tables import as_text, printable
from jaxcc.io.contents import Titled, grouped_messages

if TYPE_CHECKING:
    import pandas as pd

# The library's messages name Python keywords; on the command line they are flags.
_KEYWORDS = re.compile(
    r"(?<![\w/\\.'-])(first_age|plus_age|last_age|min_proportion|full_selectivity_age|max_iterations"
    r"|spread_per_anomaly|estimate_anomaly_ages|(?:age|bin|count|length|size)_column|sample_columns"
    r"|sample_size|target_accept|chunk_size|header_line|min_count|mean_prior|tau_prior"
    r"|first_length|last_length|recruit_years|interim_year)"
    r"(?![\w/\\'-]|\.\w| = )"
)


def with_flags(message: str) -> str:
    """Rewrite a message's Python keywords as command-line flags."""
    message = re.sub(
        r"\b(missing|decimal|penalty|variance|dispersion|layout|recruitment)='([a-z-]+|[.,])'",
        r"--\1 '\2'",
        message,
    )
    message = re.sub(r"\b(sheet|table|encoding)=NAME\b", r"--\1 NAME", message)
    message = re.sub(r"\bwhere=\{'(\w+)': (\w+)\}", r"--where \1=\2", message)
    message = re.sub(r"\bunit='([^']+)'", r"--unit \1", message)
    message = re.sub(r"\b(joint|settled)=True\b", r"--\1", message)
    message = re.sub(r"\bto by\b(?=[,.])", "to --by", message)
    message = message.replace("plus_group=True", "--plus-group")
    message = message.replace("growth=(Linf, K)", "--growth Linf,K")
    message = message.replace("periods=[YEAR]", "--periods YEAR")
    message = message.replace("where=COLUMN", "--where COLUMN=VALUE")
    message = re.sub(r"\bmissing_codes(=?)", lambda m: "--missing-codes" + " " * len(m[1]), message)
    return _KEYWORDS.sub(lambda found: "--" + found[1].replace("_", "-"), message)


def abandon(stream: Any) -> None:
    """Discard what a failed stream still holds, or Python would fail on it again as it exits."""
    with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def cannot_print(error: OSError, what: str = "result") -> str:
    """Explain why stdout or stderr took no more."""
    return f"Cannot print the {what}: {error.strerror}. Free some space or redirect it elsewhere."


def write(text: str, stream: Any) -> None:
    """Print text, whether or not the console can show it and anything still reads the pipe.

    Any other failure is an error of the running command, which goes on to its other outputs.
    """
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        abandon(stream)
        if not isinstance(error, BrokenPipeError) and error.errno != errno.EINVAL:  # as on Windows
            what = "messages" if stream is sys.stderr else "result"
            current_run().errors.append(cannot_print(error, what))


def tell(*messages: str) -> None:
    """Print messages on stderr, and keep them out of the report."""
    for message in messages:
        write(printable(with_flags(message)), sys.stderr)


def say(*messages: str) -> None:
    """Print messages on stderr."""
    current_run().contents.messages += map(with_flags, messages)
    tell(*messages)


def warn_now(message: str) -> None:
    """Print a warning before the table, for one that must not wait for the rest of the work."""
    current_run().contents.warnings.append(with_flags(message))
    tell(f"Warning: {message}")


def _doubt(message: str) -> None:
    """Print a row's message. A report puts it with the warnings, which its reader sees first."""
    current_run().doubts.append(message)
    tell(message)


def aside(table: Titled) -> None:
    """Print a table on stderr, so that stdout keeps to the rows that were asked for."""
    current_run().asides.append(table)
    tell(*as_text(table).splitlines())


def note(*messages: str) -> None:
    """Print the line on how a table was read, and the other notes only under --verbose."""
    keep_notes(*messages)
    tell(*(text for text in messages if current_run().verbose or text.startswith("Read ")))


def explain(
    names: "pd.Series[str]", messages: "pd.Series[str]", how: Callable[[str], None] = _doubt
) -> None:
    """Print each distinct message once, with the rows that it concerns."""
    for line in grouped_messages(names, messages, "--output or --json"):
        how(line)
