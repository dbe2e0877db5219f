from graphlib import TopologicalSorter

import grimp


def test_no_modules_import_each_other_in_a_cycle():
    """Imports inside functions count too. `lint-imports` sees only those between layers."""
    graph = grimp.build_graph("qgym", exclude_type_checking_imports=True, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "qgym.base.settings" in imports["qgym.api.compare"]
    # On a cycle this raises CycleError, which names its modules.
    TopologicalSorter(imports).prepare()
