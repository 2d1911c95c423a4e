"""Fewer cases than a full cross product."""


def every_pair(first, second, third):
    """Return triples in which any two values of different lists meet. The shortest list is last."""
    assert len(third) <= min(len(first), len(second))
    return [
        (one, other, third[(i + j) % len(third)])
        for i, one in enumerate(first)
        for j, other in enumerate(second)
    ]
