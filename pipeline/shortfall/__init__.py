"""Run the schemes for measure `shortfall`, whose expectations are reductions over a graph."""
