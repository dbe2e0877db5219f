# The hooks use the tools in .venv, so they check what CI checks. Run scripts/test once first.
repos:
  - repo: local
    hooks:
      - {id: lint, name: ruff check, entry: .venv/bin/ruff check --fix, language: system, types: [python]}
      - {id: format, name: ruff format, entry: .venv/bin/ruff format, language: system, types: [python]}
      - {id: types, name: mypy, entry: .venv/bin/mypy, language: system, files: ^qgym/, pass_filenames: false}
      - {id: imports, name: import direction, entry: .venv/bin/lint-imports, language: system, files: ^qgym/, pass_filenames: false}
