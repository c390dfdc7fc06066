site_name: riskspark
site_description: Absolute risk under competing mortality, computed, fitted and validated
use_directory_urls: false  # so that the built pages open from a folder, without a server
theme:
  name: readthedocs
  highlightjs: false  # the theme would fetch it from the network
markdown_extensions:
  - tables
  - admonition
  - toc:
      permalink: true
