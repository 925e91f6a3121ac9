site_name: jaxcc
site_description: Inference from fish age and length compositions
strict: true
hooks: [manual/site.py]
watch: [README.md, CHANGELOG.md, jaxcc]

theme:
  name: material
  font: false  # nothing is loaded from the network
  icon:
    logo: material/fish
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

extra:
  generator: false
  polyfills: [assets/iframe-worker.js]  # written by the hook; the default is on the network
extra_css: [assets/site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            extensions: [manual/docstrings.py]
            filters: ["!^_", "!^(bind|set_up)$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true

# The hook makes index.md from the README, changelog.md, and reference/commands.md from the help.
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/spreadsheet-to-z.md
      - tutorials/hauls-to-ages.md
      - tutorials/weighting.md
      - tutorials/stock-to-advice.md
      - tutorials/own-model.md
  - Look it up:
      - input.md
      - reports.md
      - coming-from-r.md
      - mortality.md
      - catch-curves.md
      - survival.md
      - lengths-and-keys.md
      - likelihoods.md
      - stock-files.md
      - lognormal.md
      - population.md
      - advice.md
      - models.md
      - posteriors.md
      - studies.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - reference/commands.md
      - reference/data.md
      - reference/mortality.md
      - reference/keys.md
      - reference/weighting.md
      - reference/assessments.md
      - reference/parts.md
      - reference/models.md
      - reference/posteriors.md
      - reference/studies.md
      - reference/likelihoods.md
  - Changelog: changelog.md
