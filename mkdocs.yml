site_name: jaxcomp
site_description: Fast, differentiable ODE integrators for JAX
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [wide.css]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members: false
            docstring_section_style: list
            # The options of a solve are keywords of one TypedDict, and have no parameters.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

nav:
  - Start here: index.md
  - Guides:
      - guides/first-solve.md
      - guides/ensembles.md
      - guides/fitting.md
      - guides/stiff-models.md
      - guides/doses.md
      - guides/fitting-a-dosing-study.md
      - guides/constraints.md
      - guides/steady-states.md
      - guides/events-and-delays.md
      - guides/networks.md
      - guides/spectral-pdes.md
      - guides/own-method.md
      - guides/coming-from-diffrax-or-scipy.md
  - Reference:
      - interface.md
      - reference/api-solving.md
      - reference/api-methods.md
      - reference/api-analysis.md
      - choosing.md
      - reference/fields.md
      - reference/inputs.md
      - reference/saving-and-events.md
      - reference/switches.md
      - reference/members.md
      - reference/derivatives.md
      - reference/stiff-methods.md
      - reference/mass-matrices.md
      - reference/steady-states.md
      - reference/series-methods.md
      - reference/global-error.md
      - reference/failures.md
      - reference/compilation.md
      - reference/interrupting-and-debugging.md
      - reference/devices.md
      - benchmarks.md
  - How it works:
      - explanation/composition.md
      - explanation/stiffness.md
      - explanation/implicit-steps.md
      - explanation/derivatives.md
      - explanation/switches-and-kinks.md
      - explanation/steady-states.md
      - explanation/series-and-exponential-steps.md
      - paper.md
      - architecture.md
