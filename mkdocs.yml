site_name: jaxmot
site_description: Multi-marginal optimal transport on graphs, in JAX
theme:
  name: material
  font: false
extra_css: [wide.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
nav:
  - A first solve: index.md
  - Guides:
      - exact.md
      - losses.md
      - barycenters.md
      - supervised.md
      - tables.md
      - trajectories.md
      - populations.md
      - roads.md
      - alignment.md
      - whole-marginals.md
      - extending.md
      - pictures.md
      - gallery.md
  - Reference:
      - concepts.md
      - inputs.md
      - costs.md
      - solvers.md
      - compilation.md
      - derivatives.md
      - failure.md
      - variable-mass.md
      - norm-product.md
      - scale-out.md
      - migrating.md
      - papers.md
      - performance.md
      - api.md
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
