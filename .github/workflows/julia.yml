name: JuMP engine

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  jump:
    runs-on: ubuntu-latest
    timeout-minutes: 180
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # Julia 1.12 needs a newer OpenSSL than this Python has.
      - uses: julia-actions/setup-julia@v2
        with:
          version: "1.11"
      - name: Speso.jl by itself
        run: julia --project -e 'import Pkg; Pkg.instantiate(); Pkg.test("Speso")'
      - name: Set up the engine
        id: engine
        if: ${{ !cancelled() }}
        run: |
          make setup
          .venv/bin/speso doctor --install-julia
      - name: Both engines on every model
        if: ${{ !cancelled() && steps.engine.outcome == 'success' }}
        run: make test-julia
      - name: The notebooks on JuMP
        if: ${{ !cancelled() && steps.engine.outcome == 'success' }}
        run: .venv/bin/speso reproduce --download --engine jump --out out
      - uses: actions/upload-artifact@v4
        if: ${{ !cancelled() }}
        with:
          name: comparison
          path: out/comparison.csv
