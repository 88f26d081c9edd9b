"""An experiment's results, as results.json, a table and a page."""
