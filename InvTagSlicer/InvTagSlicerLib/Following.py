"""Make what was drawn on the reference frame move with the tissue."""

from __future__ import annotations

import numpy as np
import slicer
from slicer.i18n import tr as _

from InvTagLogic.core.errors import InputError

from .Conversions import linearToWorld
from .ResultNodes import RESULT, ResultNodes

_OWN_TRANSFORM = "InvTag.OwnTransform"
_STAND_IN = "InvTag.StandInTransform"


def isFollowing(node: slicer.vtkMRMLTransformableNode, nodes: ResultNodes) -> bool:
    motion = _motionAbove(node)
    return motion is not None and motion is nodes.find("ReferenceToFrame")


def follow(node: slicer.vtkMRMLTransformableNode, nodes: ResultNodes) -> None:
    nodes.requireSameOwner(node)
    parent, toWorld = nodes.referenceToFrame, referenceToWorld(node)
    stopFollowing(node)
    if own := node.GetParentTransformNode():
        # The node's own transform may also hold the scans, so a copy of it goes under the motion.
        standIn = slicer.vtkMRMLLinearTransformNode()
        standIn.SetMatrixTransformToParent(slicer.util.vtkMatrixFromArray(toWorld))
        nodes.add(standIn, _("Position of {name}").format(name=node.GetName()))
        standIn.SetAndObserveTransformNodeID(parent.GetID())
        node.SetNodeReferenceID(_OWN_TRANSFORM, own.GetID())
        node.SetNodeReferenceID(_STAND_IN, standIn.GetID())
        parent = standIn
    node.SetAndObserveTransformNodeID(parent.GetID())


def stopFollowing(node: slicer.vtkMRMLTransformableNode) -> None:
    if _motionAbove(node) is None:
        return
    node.SetAndObserveTransformNodeID(node.GetNodeReferenceID(_OWN_TRANSFORM))
    node.SetNodeReferenceID(_OWN_TRANSFORM, None)
    if standIn := node.GetNodeReference(_STAND_IN):
        slicer.mrmlScene.RemoveNode(standIn)


def referenceToWorld(node: slicer.vtkMRMLTransformableNode) -> np.ndarray:
    """The 4 x 4 RAS matrix that places the node on the reference frame, whether or not it follows the motion."""
    own = node.GetNodeReference(_OWN_TRANSFORM) if _motionAbove(node) else node.GetParentTransformNode()
    toWorld = linearToWorld(own)
    if toWorld is None:
        message = _('"{name}" is under a transform that warps it. Remove that transform, or harden it.')
        raise InputError(message.format(name=node.GetName()))
    return toWorld


def _motionAbove(node: slicer.vtkMRMLTransformableNode) -> slicer.vtkMRMLTransformNode | None:
    parent = node.GetParentTransformNode()
    if parent and parent is node.GetNodeReference(_STAND_IN):
        parent = parent.GetParentTransformNode()
    results = [
        other for other in slicer.util.getNodesByClass("vtkMRMLScriptedModuleNode") if other.GetAttribute(RESULT)
    ]
    return parent if any(parent is result.GetNodeReference("ReferenceToFrame") for result in results) else None
