"""The result that `reconstruct` and `load_result` return."""

from __future__ import annotations

from pathlib import Path

from ..core.result import Result


class SavableResult(Result):
    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write the result folder. With `overwrite`, an earlier result there is replaced once this one is whole."""
        from .output_folder import claim_folder  # reading a result must not need filelock, which Slicer lacks

        with claim_folder(Path(folder), overwrite) as output:
            output.publish(self)
