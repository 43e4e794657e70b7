name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  task:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", task: test } # ArviZ 0.23 and PyMC 5
          - { python: "3.13", task: test } # ArviZ 1 and PyMC 6
          - { python: "3.13", task: quick }
          - { python: "3.13", task: stan }
          - { python: "3.13", task: docs }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - if: matrix.task == 'stan'
        uses: mamba-org/setup-micromamba@v2
      - run: python tasks.py ${{ matrix.task }}
