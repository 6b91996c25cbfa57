# The public data is not supplied here, so the tests on real files and those of most scripts are
# skipped; the log lists them. `.ci/run` runs them too, where TORCHTV_DATA names that data.
name: tests without the public data

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Install and test, as the README says
        env:
          BIN: ${{ runner.os == 'Windows' && '.venv/Scripts' || '.venv/bin' }}
          PYTHONUTF8: "1"
        run: python -m venv .venv && "$BIN/pip" install --no-cache-dir -e ".[test]" && "$BIN/pytest" -n 2 -rs
