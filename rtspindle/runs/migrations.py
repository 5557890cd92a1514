"""Read the run folders of earlier formats as this one's. The files themselves are never changed.

A new format adds what its predecessor lacked here, and one of that release's runs to the tests.
"""

from rtspindle.config.load import merge
from rtspindle.runs.manifest import Manifest

FORMAT_1_SETTINGS = {
    "montage": {"find_types": False, "eog": []},
    "mains": {"find_lines": False},
    "spikes": {"enabled": False},
}
"""What a run of format 1 did without having a setting for it. Its tables must come out again."""


def migrated(manifest: Manifest) -> Manifest:
    """It keeps its `format_version`, which says what its other files are like."""
    if manifest.format_version == 1:
        return manifest.model_copy(update={"config": merge(FORMAT_1_SETTINGS, manifest.config)})
    return manifest


def absent_tables(manifest: Manifest) -> tuple[str, ...]:
    """The tables that a run's format did not have."""
    return ("stages",) if manifest.format_version == 1 else ()
