site_name: hivjax
site_dir: site
use_directory_urls: false # So that the site opens from a folder, with no server.
strict: true
hooks: [docs/site.py]
exclude_docs: site.py
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warnings: false }
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
markdown_extensions:
  - tables
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format
nav:
  - Home: index.md
  - For planners:
      - tutorials/request.md
      - tutorials/planner.md
      - funding.md
      - programmes.md
      - ministry-files.md
      - countries.md
      - limits.md
      - glossary.md
  - For modellers:
      - tutorials/country.md
      - tutorials/gradients.md
      - tutorials/calibrate.md
      - tutorials/allocate.md
      - tutorials/sweep.md
      - own-model.md
      - data.md
      - studies.md
      - analysis.md
  - Models:
      - models/cascade.md
      - models/national.md
      - models/two-sex.md
      - models/behaviour-change.md
      - models/genetic-resistance.md
      - models/drug-resistance.md
      - models/sir.md
      - models/staged-progression.md
      - models/vaccine.md
  - Evidence:
      - evidence.md
      - papers.md
      - methods.md
      - performance.md
      - bibliography.md
  - Reference:
      - reference.md
      - api.md
      - architecture.md
