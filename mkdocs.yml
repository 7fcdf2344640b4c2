site_name: torch_semiriem
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start:
      - index.md
      - spaces.md
      - optimizers.md
      - porting.md
  - Train embeddings:
      - embeddings.md
      - hierarchies.md
      - knowledge-graphs.md
  - Build a model:
      - models.md
      - distributions.md
  - Optimize on a manifold:
      - hypersurfaces.md
      - matrix-groups.md
      - adding-a-manifold.md
  - Graphs:
      - command.md
      - graph-files.md
      - prediction.md
      - graphs.md
      - causality.md
  - Scale and deploy:
      - gpu.md
      - pytorch.md
      - distributed.md
      - frameworks.md
      - kernels.md
      - serving.md
  - Reference:
      - api.md
      - mathematics.md
      - Benchmarks:
          - benchmarks.md
          - benchmarks/geometry.md
          - benchmarks/steps.md
          - benchmarks/gpu.md
          - benchmarks/hierarchies.md
          - benchmarks/knowledge-graphs.md
          - benchmarks/models.md
          - benchmarks/large-models.md
          - benchmarks/solvers.md
          - benchmarks/matrices.md
          - benchmarks/graphs.md
          - benchmarks/directed.md
          - benchmarks/links.md
          - benchmarks/serving.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
