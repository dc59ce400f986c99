"""What maintainers run, from the checkout, as `python -m scripts.FOLDER.NAME`."""
