"""The pages of docs/reference/. Each function that makes one returns its blocks of Markdown."""
