"""The settings and the input table, as the parameter node stores them. The names in it are a stored format."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields

import slicer

NAMED_PRIORS = ("", "head", "tv", "ellipsoids", "medforj")


@dataclass(frozen=True)
class Settings:
    preset: str = "standard"
    device: str = "auto"
    uncertainty: bool = False
    tagSpacingMm: float = 0.0
    """0 leaves it to be found from the scans."""
    prior: str = ""
    """One of NAMED_PRIORS, of which "" leaves the choice to the engine, or a file."""
    seed: int = 0
    outputFolder: str = ""
    """Empty gives each set of scans and settings a folder of its own."""
    startFolder: str = ""
    """An earlier result of the same scans to begin from, such as a preview."""

    @staticmethod
    def read(node: slicer.vtkMRMLScriptedModuleNode) -> Settings:
        stored = {item.name: node.GetParameter(item.name) for item in fields(Settings)}
        return Settings(**{name: json.loads(text) for name, text in stored.items() if text})

    def write(self, node: slicer.vtkMRMLScriptedModuleNode) -> None:
        stored = {name: json.dumps(value, default=os.fspath) for name, value in asdict(self).items()}
        with slicer.util.NodeModify(node):
            for name, text in stored.items():
                node.SetParameter(name, text)

    @property
    def extras(self) -> list[str]:
        """The optional groups of packages that a run needs."""
        return ["medforj"] if "medforj" in os.path.basename(self.prior).lower() else []

    def solverArguments(self) -> list[str]:
        """The engine's options that decide the result; the device and the folder do not."""
        arguments = [f"--preset={self.preset}", f"--seed={self.seed}"]
        if self.tagSpacingMm:
            arguments.append(f"--tag-spacing={self.tagSpacingMm}")
        if self.prior:
            arguments.append(f"--prior={self.prior if self.prior in NAMED_PRIORS else os.path.abspath(self.prior)}")
        if self.uncertainty:
            arguments.append("--uncertainty")
        if self.startFolder:
            arguments.append(f"--start={os.path.abspath(os.path.expanduser(self.startFolder))}")
        return arguments


@dataclass(frozen=True)
class Source:
    """Files for the engine's own reader, and the series among them that the user ticked or unticked, by key."""

    name: str
    paths: list[str]
    use: list[str] = field(default_factory=list)
    leaveOut: list[str] = field(default_factory=list)

    @staticmethod
    def read(node: slicer.vtkMRMLScriptedModuleNode) -> Source | None:
        stored = node.GetParameter("source")
        return Source(**json.loads(stored)) if stored else None

    @staticmethod
    def write(source: Source | None, node: slicer.vtkMRMLScriptedModuleNode) -> None:
        node.SetParameter("source", json.dumps(asdict(source)) if source else "")


@dataclass
class Column:
    """One series: a sequence or multi-volume or, if there is none, one volume per frame."""

    sequence: slicer.vtkMRMLSequenceNode | None = None
    volumes: list[slicer.vtkMRMLScalarVolumeNode | None] = field(default_factory=list)

    @property
    def nodes(self) -> list[slicer.vtkMRMLNode]:
        return list(filter(None, [self.sequence] if self.sequence else self.volumes))

    @property
    def isEmpty(self) -> bool:
        return not self.nodes


class InputTable:
    """Frames by series. Every column's `volumes` has one entry per row."""

    def __init__(self, columns: Sequence[Column]) -> None:
        rows = max(len(column.volumes) for column in columns)
        self.columns = [Column(c.sequence, [*c.volumes, *[None] * (rows - len(c.volumes))]) for c in columns]

    @staticmethod
    def read(node: slicer.vtkMRMLScriptedModuleNode) -> InputTable:
        rows, columns = int(node.GetParameter("frameRows") or 3), int(node.GetParameter("seriesColumns") or 3)
        reference = node.GetNodeReference
        return InputTable(
            [
                Column(reference(f"Sequence{series}"), [reference(f"Volume{series}_{row}") for row in range(rows)])
                for series in range(columns)
            ]
        )

    def write(self, node: slicer.vtkMRMLScriptedModuleNode) -> None:
        references = dict.fromkeys(InputTable.read(node)._references()) | self._references()
        with slicer.util.NodeModify(node):
            node.SetParameter("frameRows", str(self.rowCount))
            node.SetParameter("seriesColumns", str(len(self.columns)))
            for role, target in references.items():
                node.SetNodeReferenceID(role, target.GetID() if target else None)
            node.Modified()

    @property
    def rowCount(self) -> int:
        return len(self.columns[0].volumes)

    @property
    def isEmpty(self) -> bool:
        return all(column.isEmpty for column in self.columns)

    @property
    def nodes(self) -> list[slicer.vtkMRMLNode]:
        return [node for column in self.columns for node in column.nodes]

    def addRow(self) -> None:
        for column in self.columns:
            column.volumes.append(None)

    def removeRow(self, row: int) -> None:
        for column in self.columns:
            del column.volumes[row]

    def moveRow(self, row: int, to: int) -> None:
        for column in self.columns:
            column.volumes.insert(to, column.volumes.pop(row))

    def addColumn(self) -> None:
        self.columns.append(Column(None, [None] * self.rowCount))

    def _references(self) -> dict[str, slicer.vtkMRMLNode | None]:
        references = {}
        for series, column in enumerate(self.columns):
            references[f"Sequence{series}"] = column.sequence
            references |= {f"Volume{series}_{row}": volume for row, volume in enumerate(column.volumes)}
        return references
