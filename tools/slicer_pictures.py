"""Reconstruct the sample heart and draw the tutorial's pictures: `python -m tools.slicer_pictures`."""

import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
import slicer
from PIL import Image, ImageDraw, ImageFont
from PySide6 import QtGui, QtWidgets

from Testing.InvTagSlicer.harness import slice_view
from Testing.InvTagSlicer.harness.application import add_views, application, load_module, use_folder
from Testing.InvTagSlicer.harness.panel import Panel, settle
from Testing.InvTagSlicer.harness.widgets import qMRMLNodeComboBox

ROOT = Path(__file__).parents[1]
SIDE = 400


def panel_picture(panel: Panel) -> Image.Image:
    for selector in panel.window.findChildren(qMRMLNodeComboBox):
        selector._listed()
    settle()
    panel.window.resize(500, panel.window.sizeHint().height())
    settle()
    return Image.fromqpixmap(panel.window.grab()).convert("RGB")


def view_picture(view: str, title: str) -> np.ndarray:
    picture = Image.fromarray(slice_view.draw(view))
    ImageDraw.Draw(picture).text((8, SIDE - 26), title, font=ImageFont.load_default(16), stroke_width=2, stroke_fill=0)
    return np.asarray(picture)


def overlays(panel: Panel) -> Image.Image:
    exam = panel.logic.exam
    panel.choose("resultSelector", next(plane.node for plane in exam.planes if "sa_mid" in plane.node.GetName()))
    panel.logic.result.browser.SetSelectedItemNumber(exam.heart["end_systole_frame"])
    panel.click("tagLinesCheckBox")
    pictures = [view_picture("Red", "Tagged scan with fitted tag lines")]
    for label in ("None", "Wall", "Arrows", "Smallest principal strain", "Confidence"):
        panel.choose("overlayBox", label)
        pictures.append(view_picture("Yellow", "Cine" if label == "None" else label))
    return Image.fromarray(np.vstack([np.hstack(pictures[:3]), np.hstack(pictures[3:])]))


def main() -> None:
    add_views()
    load_module(ROOT / "InvTagSlicer")
    QtWidgets.QApplication.setFont(QtGui.QFont("DejaVu Sans", 9))
    for view in ("Red", "Yellow"):
        slice_view.slice_node(view).SetDimensions(SIDE, SIDE, 1)
        slice_view.open_view(view)
    with tempfile.TemporaryDirectory() as folder:
        use_folder(folder)
        panel = Panel()
        panel.click("loadSampleButton")
        Image.fromarray(slice_view.draw("Red")).convert("L").resize((160, 160)).save(
            ROOT / "Resources/Icons/TaggedHead.png"
        )
        slicer.mrmlScene.Clear()
        application._database._import(import_module("InvTagSlicerLib.ScanLoading").writeSampleHeart(Path(folder, "a")))
        panel.widget.enter()
        panel.choose("studyBox", panel.control("studyBox").itemText(1))
        before = panel_picture(panel)
        panel.click("applyButton")
        panel.finish()
        overlays(panel).save(ROOT / "docs/images/slicer-overlays.jpg", quality=85, subsampling=0)
        panel.ui.stageLabel.text = panel.ui.stageLabel.text.replace(slicer.app.defaultScenePath, "Documents")
        after = panel_picture(panel)
    both = Image.new("RGB", (before.width + 20 + after.width, max(before.height, after.height)), "white")
    both.paste(before)
    both.paste(after, (before.width + 20, 0))
    both.save(ROOT / "docs/images/slicer-panel.png", optimize=True)


if __name__ == "__main__":
    main()
