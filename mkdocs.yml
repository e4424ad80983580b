site_name: splitting
site_description: Operator splitting as an algebra
theme: readthedocs

nav:
  - Start:
      - index.md
      - tutorial.md
      - gallery.md
      - porting.md
  - How-to:
      - functions.md
      - maps.md
      - solving.md
      - methods.md
      - derivatives.md
      - bregman.md
      - manifolds.md
      - extending.md
      - performance.md
      - stochastic.md
      - checkpoints.md
      - gpu.md
      - mpi.md
  - Concepts:
      - operators.md
      - metrics.md
      - certificates.md
      - default-solver.md
      - kernels.md
      - adaptive.md
      - proofs.md
      - glossary.md
      - architecture.md
  - Reference:
      - benchmarks.md

validation:
  omitted_files: warn
  anchors: warn

exclude_docs: |
  __pycache__/

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true

extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.js
