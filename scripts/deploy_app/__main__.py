"""The packager starts a folder as a module."""

from app import main

main()
