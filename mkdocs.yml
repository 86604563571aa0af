site_name: jaxbf
site_description: Fractional and intrinsic Bayes factors in JAX
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [manual/hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true
            extensions: [manual/docstrings.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]
markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
nav:
  - Home: index.md
  - What a Bayes factor is: first.md
  - Which test?: choosing.md
  - Guide:
      - data.md
      - linear.md
      - factorial.md
      - everyday.md
      - fitted.md
      - lifetimes.md
      - sensitivity.md
      - studies.md
      - sequential.md
      - scaling.md
      - extending.md
      - from-r.md
  - Notebooks:
      - notebooks/1_first_analysis.md
      - notebooks/2_four_papers.md
      - notebooks/3_sensitivity_and_calibration.md
      - notebooks/4_study_and_planning.md
      - notebooks/5_life_test.md
      - notebooks/6_orderings_and_regression.md
      - notebooks/7_a_new_paper.md
      - notebooks/8_a_robustness_study.md
      - notebooks/9_a_sequential_trial.md
      - notebooks/10_a_mixed_design.md
  - Background:
      - methods.md
      - accuracy.md
      - papers.md
      - compiling.md
      - formats.md
      - benchmarks.md
      - development.md
      - CHANGELOG.md
  - Reference: reference.md
