"""Joins the networks for speckle and for photon noise into the one ONNX file that is shipped."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import onnx
from onnx import GraphProto, TensorProto, compose, helper, numpy_helper

from napari_despeckle.methods.network.inputs import CONDITIONS
from napari_despeckle.methods.network.weights import PHOTONS, SPECKLE


def _as_branch(graph: GraphProto, name: str) -> GraphProto:
    """The graph with names of its own, the outer graph's inputs, and its weights in float16."""
    inputs = [value.name for value in graph.input]
    branch = compose.add_prefix_graph(graph, f"{name}:")
    nodes = [helper.make_node("Identity", [outer], [f"{name}:{outer}"]) for outer in inputs]
    halved = []
    for tensor in branch.initializer:
        values = numpy_helper.to_array(tensor).astype(np.float16)
        halved.append(numpy_helper.from_array(values, f"{tensor.name}.float16"))
        nodes.append(
            helper.make_node("Cast", [halved[-1].name], [tensor.name], to=TensorProto.FLOAT)
        )
    return helper.make_graph([*nodes, *branch.node], name, [], branch.output, halved)


def join(files: Mapping[str, Path], path: Path) -> None:
    """Writes a model that runs one of two exported networks, as the condition `photons` says."""
    models = {name: onnx.load(file) for name, file in files.items()}
    branches = {name: _as_branch(model.graph, name) for name, model in models.items()}
    channel = numpy_helper.from_array(np.array(CONDITIONS.index("photons")), "channel")
    nodes = [
        helper.make_node("Gather", ["traits", "channel"], ["by cell"], axis=1),
        helper.make_node("ReduceMax", ["by cell"], ["flag"], keepdims=0),
        helper.make_node("Cast", ["flag"], ["photons"], to=TensorProto.BOOL),
        helper.make_node(
            "If",
            ["photons"],
            ["estimate"],
            then_branch=branches[PHOTONS],
            else_branch=branches[SPECKLE],
        ),
    ]
    like = models[SPECKLE]
    graph = helper.make_graph(nodes, "learned", like.graph.input, like.graph.output, [channel])
    records = {name: json.loads(model.doc_string) for name, model in models.items()}
    joined = helper.make_model(
        graph,
        opset_imports=like.opset_import,
        ir_version=like.ir_version,
        doc_string=json.dumps(records),
    )
    onnx.checker.check_model(joined)
    onnx.save(joined, path)
