"""Fails on any circle of imports among the package's modules.

import-linter compares siblings, and so misses a circle through the ``__init__.py`` of a module's own folder.
"""

import graphlib
import sys

import grimp

graph = grimp.build_graph("torch_fbgvi", cache_dir=None)
importers = {module: graph.find_modules_that_directly_import(module) for module in graph.modules}
try:
    graphlib.TopologicalSorter(importers).prepare()
except graphlib.CycleError as error:
    sys.exit("These modules import each other in a circle: " + " -> ".join(error.args[1]))
