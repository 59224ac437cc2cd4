# The tools are those that `make lint` installs into .venv, so a commit meets the same versions as CI.
repos:
  - repo: local
    hooks:
      - {id: ruff-check, name: ruff check, entry: .venv/bin/ruff check --fix, language: system, types_or: [python, jupyter]}
      - {id: ruff-format, name: ruff format, entry: .venv/bin/ruff format, language: system, types_or: [python, jupyter]}
      - {id: imports, name: import-linter, entry: .venv/bin/lint-imports --no-cache, language: system, types: [python], pass_filenames: false}
