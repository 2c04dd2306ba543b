"""A result becomes sections once. The terminal, the page and the workbook only render them."""
