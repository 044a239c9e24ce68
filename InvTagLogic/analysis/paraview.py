"""A result as time series that ParaView opens."""

from __future__ import annotations

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..core.errors import InputError
from ..core.geometry import Grid
from ..core.result import Result
from .outputs import prepare_outputs
from .strain_maps import StrainMaps

VTK_TENSOR_ORDER = [0, 3, 5, 1, 4, 2]
"""xx, yy, zz, xy, yz, xz"""


def export_paraview(result: Result, out_dir: Path | str, overwrite: bool = False) -> Path:
    """Write strain.pvd and cine.pvd, each with a .vti file per frame, in LPS mm. Returns strain.pvd."""
    try:
        import vtkmodules  # noqa: F401
    except ImportError as error:
        raise InputError("The export is written with VTK, which is not installed. Run: pip install vtk") from error
    out_dir, frames = Path(out_dir), range(len(result.to_reference))
    files = {name: [out_dir / f"{name}_{frame:02}.vti" for frame in frames] for name in ("strain", "cine")}
    prepare_outputs([*files["strain"], *files["cine"], out_dir / "strain.pvd", out_dir / "cine.pvd"], overwrite)
    maps = StrainMaps(result)
    for frame in frames:
        cine, motion = result.cine[frame], result.to_reference[frame]
        positions_mm = motion.grid.all_positions()
        arrays = {name: maps.scalar(name, frame).voxels for name in maps.measures} | {
            "green_lagrange": maps.tensor(frame).voxels[..., VTK_TENSOR_ORDER],
            "nonrigid_vector": maps.nonrigid_vector(frame).voxels,
            "displacement": -motion.voxels,
            "tissue": maps.mask(frame).voxels,
            "intensity": cine.sample(positions_mm).astype(np.float32),
        }
        _write_image(arrays, motion.grid, files["strain"][frame])
        _write_image({"intensity": cine.voxels}, cine.grid, files["cine"][frame])
    for name, paths in files.items():
        _write_collection(paths, result.info.get("frame_times_ms") or list(frames), out_dir / f"{name}.pvd")
    return out_dir / "strain.pvd"


def _write_image(arrays: dict[str, np.ndarray], grid: Grid, path: Path) -> None:
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

    image = vtkImageData()
    image.SetDimensions(*grid.shape)
    image.SetSpacing(*grid.spacing_mm)
    image.SetOrigin(*grid.origin_mm)
    image.SetDirectionMatrix(*grid.axes.ravel())
    for name, voxels in arrays.items():
        array = numpy_to_vtk(voxels.swapaxes(0, 2).reshape(-1, *voxels.shape[3:]), deep=True)
        array.SetName(name)
        image.GetPointData().AddArray(array)
    image.GetPointData().SetActiveScalars(next(iter(arrays)))
    image.GetPointData().SetActiveVectors("displacement")
    image.GetPointData().SetActiveTensors("green_lagrange")
    writer = vtkXMLImageDataWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(image)
    writer.SetCompressionLevel(1)
    writer.EncodeAppendedDataOff()
    if not writer.Write() or writer.GetErrorCode():
        raise InputError(f"{path} cannot be written. Check the folder's permissions and the free space.")


def _write_collection(files: list[Path], times: list[float], path: Path) -> None:
    """The writer for .pvd is part of ParaView, not of VTK."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for file, time in zip(files, times, strict=True):
        ElementTree.SubElement(collection, "DataSet", timestep=str(time), part="0", file=file.name)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
