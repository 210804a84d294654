"""A fit shown to a reader: as text, plots, HTML and CSV. Text that came from the data stays text in all of them."""
