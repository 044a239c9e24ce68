"""PySide6 made to behave as Slicer's PythonQt does.

A Qt property is an attribute, and calling it fails. A member that the class lacks can be neither read nor set.
A signal is connected by its C++ signature, and a slot gets as many of its arguments as it has parameters.
"""

import enum
import inspect
import re
import types

import shiboken6
from PySide6 import QtCore, QtGui, QtWidgets

slot_errors = []
"""Qt swallows what a slot raises, so the tests look here."""

_connections = {}


def wrap(value):
    if isinstance(value, list):
        return [wrap(item) for item in value]
    return Wrapper(value) if isinstance(value, shiboken6.Shiboken.Object) else value


def real(value):
    """The PySide6 object behind a wrapper."""
    return value._real if isinstance(value, Wrapper) else value


def _wrapped_call(function):
    return lambda *arguments: wrap(function(*map(real, arguments)))


def _guarded(slot):
    function = getattr(slot, "__func__", slot)
    count = None
    if inspect.isfunction(function) and not function.__code__.co_flags & inspect.CO_VARARGS:
        count = function.__code__.co_argcount - inspect.ismethod(slot)

    def call(*arguments):
        try:
            slot(*map(wrap, arguments[:count]))
        except Exception as error:
            slot_errors.append(error)

    return call


class Wrapper:
    def __init__(self, target):
        object.__setattr__(self, "_real", target)

    def _property(self, name):
        if not isinstance(self._real, QtCore.QObject):
            return None
        meta = self._real.metaObject()
        index = meta.indexOfProperty("objectName" if name == "name" else name)
        return meta.property(index) if index >= 0 else None

    def __getattr__(self, name):
        if found := self._property(name):
            return wrap(found.read(self._real))
        if name.startswith("_"):
            raise AttributeError(name)
        member = getattr(self._real, name)
        if isinstance(member, QtCore.SignalInstance):
            raise AttributeError(f"Connect {name} by its signature, which can be checked")
        return _wrapped_call(member)

    def __setattr__(self, name, value):
        found = self._property(name)
        if found is None or not found.isWritable():
            raise AttributeError(f"{type(self._real).__name__} has no writable property {name!r}")
        if found.typeName() == "bool" and not isinstance(value, bool):
            raise TypeError(f"{name} takes a bool, not {value!r}")
        if not found.write(self._real, real(value)):
            raise TypeError(f"{name} does not take {value!r}")

    def __eq__(self, other):
        return self._real is real(other)

    def __hash__(self):
        return id(self._real)

    def connect(self, signature, slot):
        name, parameters = re.fullmatch(r"(\w+)\((.*)\)", signature).groups()
        # The stand-in widgets list the C++ signatures of the signals that carry VTK objects.
        is_listed = signature in getattr(self._real, "_vtk_signals", ())
        if not is_listed and self._real.metaObject().indexOfSignal(signature) < 0:
            raise AttributeError(f"{type(self._real).__name__} has no signal {signature}")
        call = _guarded(slot)
        receiver = (lambda value: call(value)) if parameters else (lambda: call())
        _connections[self._real, signature, slot] = getattr(self._real, name).connect(receiver)
        return True

    def disconnect(self, signature, slot):
        return QtCore.QObject.disconnect(_connections.pop((self._real, signature, slot)))


class WrappedClass:
    """Enums are members of their class, as in Qt 5."""

    def __init__(self, target):
        self._real = target

    def __call__(self, *arguments):
        return wrap(self._real(*map(real, arguments)))

    def __getattr__(self, name):
        member = getattr(self._real, name)
        return member if isinstance(member, enum.Enum) else _wrapped_call(member)


def qt_module(replacements):
    module = types.ModuleType("qt")

    def find(name):
        for home in (QtCore, QtGui, QtWidgets):
            if name.startswith("Q") and hasattr(home, name):
                return WrappedClass(getattr(home, name))
        raise AttributeError(f"qt has no {name}")

    module.__getattr__ = find
    vars(module).update({name: WrappedClass(target) for name, target in replacements.items()})
    return module
