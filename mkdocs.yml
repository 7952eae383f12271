site_name: epijax
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            docstring_options:
              warnings: false  # several arguments may share one description
nav:
  - index.md
  - tutorial.md
  - choosing.md
  - coming-from.md
  - Models and simulation:
      - models.md
      - simulation.md
      - ode.md
      - scaling.md
  - Inference:
      - data.md
      - fitting.md
      - simulation-study.md
      - bayesian.md
      - particle-filter.md
      - abc.md
      - sensitivity.md
  - Subjects:
      - networks.md
      - contact-graphs.md
      - theory.md
      - phase-type.md
      - tracing.md
      - serfling.md
  - Reference:
      - api.md
      - performance.md
      - limits.md
      - contributing.md
