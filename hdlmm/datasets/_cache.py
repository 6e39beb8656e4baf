"""Where downloaded data is kept."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """Return the folder that ``HDLMM_DATA`` names, or the default one."""
    return Path(os.environ.get("HDLMM_DATA") or "~/.cache/hdlmm").expanduser()
