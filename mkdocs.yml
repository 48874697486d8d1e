site_name: ncjax
site_description: Fat-tailed distributions with Gaussian far tails, in pure JAX
theme:
  name: material
  font: false
nav:
  - Home: index.md
  - Walk-throughs:
      - Value at risk: walkthroughs/risk.md
      - A network: walkthroughs/network.md
      - Regression and survival: walkthroughs/regression.md
      - Many curves: walkthroughs/curves.md
  - Choosing a law: laws.md
  - Sums, portfolios, mixtures: combining.md
  - Fitting: fitting.md
  - Curves: curves.md
  - Shared parameters and priors: sharing.md
  - Your own model: own_model.md
  - Forecasts, intervals and tests: inference.md
  - In your models: models.md
  - Finance: finance.md
  - Volatility and backtests: volatility.md
  - The command: command.md
  - Saving and loading: saving.md
  - Compiling and the cache: compiling.md
  - GPUs, meshes and debugging: devices.md
  - API reference: api.md
  - Accuracy: accuracy.md
  - Benchmarks: benchmarks.md
  - Mathematics: mathematics.md
  - Changelog: changelog.md
  - Contributing: contributing.md
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
