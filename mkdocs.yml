site_name: torchperf
site_description: Train PyTorch models whose deployment changes their data.
site_dir: build/site
use_directory_urls: false  # so that the pages also open from disk

nav:
  - index.md
  - how-it-works.md
  - Recipes:
      - gamed-classifier.md
      - prices.md
      - forecasts.md
      - treatment.md
      - campaigns.md
      - audit.md
      - experiments.md
  - tables.md
  - paper.md
  - benchmarks.md
  - Reference:
      - reference/loss.md
      - reference/learners.md
      - reference/responses.md
      - reference/losses.md
      - reference/evaluation.md
      - reference/environments.md
      - reference/baselines.md
      - reference/tables.md
      - reference/errors.md
  - development.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # nothing is loaded from another host
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!."]  # no member is shown unless its directive lists it
            group_by_category: false
            inherited_members: true
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
