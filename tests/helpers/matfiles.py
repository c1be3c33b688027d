"""Build the contents of .mat files: through SciPy, or byte by byte where it would refuse."""

import struct
import zlib

import numpy as np
from scipy.io.matlab import MatlabObject

HEADER = b"MATLAB 5.0 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\1IM"
CELL, DOUBLE = 1, 6


def cell(*items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def toolbox(classname, **fields):
    record = np.empty((1, 1), [(name, object) for name in fields])
    for name, value in fields.items():
        record[name][0, 0] = value
    return MatlabObject(record, classname)


def element(kind, data, declared=None):
    size = len(data) if declared is None else declared
    return struct.pack("<II", kind, size) + data + bytes(-len(data) % 8)


def array(kind, shape, content=b"", name=b"x"):
    sizes = element(5, np.array(shape, "<i4").tobytes())
    return element(14, element(6, struct.pack("<II", kind, 0)) + sizes + element(1, name) + content)


def compressed(variable):
    packed = zlib.compress(variable)
    return struct.pack("<II", 15, len(packed)) + packed
