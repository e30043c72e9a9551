# The linters of `make lint`, from the active environment, so that their versions are the pinned ones.
repos:
  - repo: local
    hooks:
      - { id: ruff-check, name: ruff check, entry: ruff check --force-exclude --fix, language: system, types: [python] }
      - { id: ruff-format, name: ruff format, entry: ruff format --force-exclude, language: system, types: [python] }
      - { id: mypy, name: mypy, entry: mypy, language: system, types: [python], pass_filenames: false }
      - { id: import-linter, name: import order, entry: lint-imports --no-logo, language: system, types: [python], pass_filenames: false }
