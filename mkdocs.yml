site_name: DeepCORD
site_dir: outputs/site
strict: true
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false}
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
hooks: [docs/command_reference.py]
exclude_docs: "*.py*"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_toc_entry: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            docstring_options: {warnings: false}

nav:
  - index.md
  - Guides: [guide.md, research.md, robot-guide.md]
  - Reference:
      - commands.md
      - api.md
      - python.md
      - solving.md
      - formats.md
      - models.md
      - conventions.md
      - outliers.md
      - noise.md
      - dense.md
      - robots.md
      - agents.md
      - ros.md
      - training.md
      - policies.md
      - evaluation.md
  - Method: [method.md, robot-method.md, baselines.md, architecture.md]
  - results.md
