site_name: jaxdpro
site_description: Specification tests for propensity scores and conditional moments
use_directory_urls: false # so that the site opens from a folder; only its search needs a server
hooks: [tools/manual.py]

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/propensity-score.md
      - tutorials/panel.md
      - tutorials/monte-carlo.md
  - trust.md
  - Guides:
      - tests.md
      - models.md
      - data.md
      - after-the-verdict.md
      - effects.md
      - panels.md
      - dependence.md
      - confidence.md
      - distributions.md
      - survival.md
      - mixed-and-additive.md
      - moments.md
      - systems.md
      - batches.md
      - pure.md
      - scale.md
      - files.md
  - Evidence:
      - birthweight.md
      - method.md
      - size-and-power.md
      - performance.md
  - Reference:
      - All names: api.md
  - changelog.md
  - architecture.md
not_in_nav: /source/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site asks no other host for anything
  features: [content.code.copy, navigation.footer]
extra_css: [manual.css]

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as on GitHub
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/manual.py]
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
