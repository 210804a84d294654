"""The compiled loops of the folder above. They import none of it, so an edit there recompiles nothing."""
