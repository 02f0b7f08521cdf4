site_name: dfsurvey
site_description: Combine a probability sample with a non-probability sample
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warnings: false}
            extensions: [docs/runtime_docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
exclude_docs: "*.py"
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Using it:
      - methods.md
      - unlinked.md
      - registers.md
      - data.md
      - files.md
      - weighting.md
      - public-use.md
      - formulas.md
      - analyses.md
      - models.md
      - results.md
      - measures.md
      - reports.md
      - checking.md
      - simulation.md
      - coming-from-r.md
  - Evidence:
      - accuracy.md
      - accuracy-tables.md
      - paper.md
      - speed.md
      - limits.md
  - Inside:
      - mathematics.md
      - architecture.md
  - Reference:
      - reference.md
      - glossary.md
      - bibliography.md
