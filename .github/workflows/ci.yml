name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last is the default; .ci/newest finds the other.
          python-version: |
            3.13
            3.11
          cache: pip
          cache-dependency-path: constraints.txt
      - run: bash .ci/run
