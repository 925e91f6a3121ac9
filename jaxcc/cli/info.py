"""`jaxcc info`: what jaxcc would compute on."""

import platform
import sys
from importlib.metadata import version

from jaxcc._version import __version__
from jaxcc.cli import options as shared
from jaxcc.cli.messages import write
from jaxcc.cli.running import running
from jaxcc.cli.text_tables import printable


def info(
    device: shared.Device = "auto",
    precision: shared.Precision = "float64",
    json: shared.Json = False,
) -> None:
    """Show the versions, devices, precision and compilation cache."""
    with running([], None, None, cache=False, device=device, precision=precision):
        import pandas as pd

        from jaxcc.io.write import to_json
        from jaxcc.runtime.cache import default_cache_folder, default_cache_megabytes, entries
        from jaxcc.runtime.cores import available_cores
        from jaxcc.runtime.settings import current

        cache = default_cache_folder()
        files = entries(cache)
        facts = {
            "jaxcc": __version__,
            "jax": version("jax"),
            "python": platform.python_version(),
            "devices": ", ".join(
                f"{d.platform}:{d.id} ({d.device_kind})" for d in current().devices
            ),
            "cores": available_cores(),
            "precision": current().precision,
            "cache": str(cache),
            "cache_programs": sum(file.path.endswith("-cache") for file in files),
            "cache_megabytes": round(sum(file.size for file in files) / 1e6, 1),
            "cache_limit_megabytes": default_cache_megabytes(),
        }
        lines = (f"{name:<23}{printable(value)}" for name, value in facts.items())
        write(to_json(pd.DataFrame([facts])) if json else "\n".join(lines), sys.stdout)
