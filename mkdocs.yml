site_name: splitting
site_description: Operator splitting as an algebra

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - toc.follow

nav:
  - Start:
      - Home: index.md
      - tutorial.md
      - gallery.md
      - porting.md
  - How-to:
      - functions.md
      - maps.md
      - solving.md
      - weights.md
      - methods.md
      - derivatives.md
      - bregman.md
      - manifolds.md
      - extending.md
      - performance.md
      - costly.md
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
      - architecture.md
  - Reference:
      - reference/index.md
      - reference/solving.md
      - reference/functions.md
      - reference/maps.md
      - reference/methods.md
      - reference/iterations.md
      - reference/operators.md
      - reference/bregman.md
      - reference/manifolds.md
      - reference/analysis.md
      - reference/testing.md
      - glossary.md
      - benchmarks.md

validation:
  omitted_files: warn
  anchors: warn

exclude_docs: |
  __pycache__/
  reference/*.py

plugins:
  - search
  - autorefs # Named here so that it finds the anchors of the table of types.
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/reference/extension.py]
            preload_modules: [spaces, operators]
            # A page lists the members that are meant for users, inherited or not.
            members: [__init__]
            inherited_members: true
            group_by_category: false
            merge_init_into_class: true
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            separate_signature: true
            line_length: 80
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false

markdown_extensions:
  - attr_list
  - tables
  - pymdownx.betterem:
      smart_enable: all # The star in L* begins no emphasis.
  - toc:
      permalink: true
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true

extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.js

extra_css:
  - style.css
