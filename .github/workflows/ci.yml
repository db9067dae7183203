name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
      # The last version is the default. `.ci/run` finds the other, and runs the quick tests on it.
      - uses: actions/setup-python@v6
        with:
          python-version: |
            3.12
            3.11
      - run: bash .ci/run
