"""What builds the site. `python -m docs._site` gathers its pages and hands them to Zensical."""
