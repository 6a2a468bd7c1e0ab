"""Reads the weights of an ONNX file's convolutions. The field numbers are those of onnx.proto."""

from typing import Any

import numpy as np
from google.protobuf.empty_pb2 import Empty
from google.protobuf.unknown_fields import UnknownFieldSet

from napari_despeckle.numerics.arrays import Array, single

_GRAPH = 7
_NODE, _INITIALISER = 1, 5
_INPUT, _OUTPUT, _OPERATOR, _ATTRIBUTE = 1, 2, 4, 5
_ATTRIBUTE_NAME, _SUBGRAPH = 1, 6
_DIMENSION, _TYPE, _NAME, _RAW_DATA = 1, 2, 8, 9
_FLOATS = {1: "<f4", 10: "<f2"}


def _field(message: bytes, number: int) -> list[Any]:
    fields = UnknownFieldSet(Empty.FromString(message))
    return [field.data for field in fields if field.field_number == number]


def _values(tensor: bytes) -> Array:
    values = np.frombuffer(_field(tensor, _RAW_DATA)[0], _FLOATS[_field(tensor, _TYPE)[0]])
    return single(values.reshape(_field(tensor, _DIMENSION)))


def _branch(graph: bytes, condition: bool) -> bytes:
    """The graph that its node `If` runs under this condition; without such a node, itself."""
    name = b"then_branch" if condition else b"else_branch"
    for node in _field(graph, _NODE):
        for attribute in _field(node, _ATTRIBUTE):
            if _field(attribute, _ATTRIBUTE_NAME) == [name]:
                return _field(attribute, _SUBGRAPH)[0]
    return graph


def convolutions(content: bytes, condition: bool = False) -> dict[str, tuple[Array, Array]]:
    """By layer, the kernel as (row, column, input, output), and the bias.

    The exporter renames a kernel, but not the bias beside it. Fixed kernels have none. In a file
    with two networks, `condition` chooses the branch, whose names have a prefix up to a colon.
    """
    graph = _branch(_field(content, _GRAPH)[0], condition)
    stored = {_field(tensor, _NAME)[0]: tensor for tensor in _field(graph, _INITIALISER)}
    layers = {}
    for node in _field(graph, _NODE):
        operator, names = _field(node, _OPERATOR)[0], _field(node, _INPUT)
        if operator == b"Cast" and names[0] in stored:
            stored[_field(node, _OUTPUT)[0]] = stored[names[0]]
        elif operator == b"Conv" and len(names) == 3:
            kernel, bias = (_values(stored[name]) for name in names[1:])
            layer = names[2].decode().split(":")[-1].removesuffix(".bias")
            layers[layer] = kernel.transpose(2, 3, 1, 0), bias
    return layers
