import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

from InvTagLogic.analysis import export_paraview
from InvTagLogic.cli.main import main
from Testing.InvTagLogic.analysis.closed_forms import centred_grid, linear, result_of, turned


def read_series(path):
    images = {}
    for step in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLImageDataReader()
        reader.SetFileName(str(path.with_name(step.get("file"))))
        reader.Update()
        images[float(step.get("timestep"))] = reader.GetOutput()
    return images


def test_vtk_finds_each_value_at_its_position_in_an_oblique_result(tmp_path):
    forwards, back = linear([[1, 0, 0.3], [0, 1, 0], [0, 0, 1]], (0, 4, 0))
    grid = centred_grid((20, 16, 14), (2.5, 3.0, 4.0), turned(10, 25, -40))
    image = read_series(export_paraview(result_of((forwards, back), grid=grid), tmp_path))[1]
    positions_mm = np.array([image.GetPoint(n) for n in range(image.GetNumberOfPoints())])
    data = image.GetPointData()
    assert vtk_to_numpy(data.GetVectors()) == pytest.approx(positions_mm - back(positions_mm), abs=1e-4)
    tensors = vtk_to_numpy(data.GetTensors())[vtk_to_numpy(data.GetArray("tissue")) > 0]
    assert np.abs(tensors - [0, 0, 0.045, 0, 0, 0.15]).max() < 2e-4


def test_the_command_writes_both_series_with_their_times(stretched, tmp_path):
    assert main(["export", str(stretched), "--out", str(tmp_path / "vue é")]) == 0
    assert list(read_series(tmp_path / "vue é/cine.pvd")) == [0, 40, 80]
    strain = read_series(tmp_path / "vue é/strain.pvd")[80].GetPointData().GetScalars()
    assert strain.GetRange() == pytest.approx((0, 0.22), abs=1e-3)
    assert main(["export", str(stretched), "--out", str(tmp_path / "vue é")]) == 2


def test_without_vtk_the_message_says_how_to_get_it(stretched, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    assert main(["export", str(stretched), "--out", str(tmp_path / "out")]) == 2
    assert "pip install vtk" in capsys.readouterr().err
