site_name: qcjax
strict: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme: { name: readthedocs, highlightjs: false }
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # The signatures' types are mostly "any number, or a tracer": the docstrings say more.
            docstring_options: { warn_missing_types: false }
            # Those are the methods by which a target talks to the optimiser.
            filters: ["!^_", "!^(constraints|for_model|levels|nuisance_parameters|refined|remarks|resample|tempered)$"]
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Walk-throughs: [experiments.md, lab_sheet.md, own_curve.md]
  - Manual:
      - model.md
      - simulating.md
      - regimes.md
      - small_effects.md
      - sex_allocation.md
      - two_loci.md
      - fitting.md
      - data.md
      - sweeps.md
      - formats.md
  - Background: [numerics.md, performance.md, paper.md, architecture.md]
  - Reference:
      - reference/models.md
      - reference/simulating.md
      - reference/regimes.md
      - reference/small_effects.md
      - reference/two_loci.md
      - reference/fitting.md
      - reference/sweeps.md
      - reference/plots.md
      - reference/theory.md
      - reference/errors.md
