"""The kind of warning that keeps a run from passing."""


class Caution(str):
    """A warning that the image's values are likely wrong, however well they fit the data.

    It travels with the other warnings, from wherever a reader or a method raises it, and makes the verdict `caution`.
    """

    __slots__ = ()


def graded(sentence: str, grave: bool) -> str:
    return Caution(sentence) if grave else sentence


def prefixed(prefix: str, warning: str) -> str:
    return graded(prefix + warning, isinstance(warning, Caution))
