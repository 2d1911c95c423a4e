"""What a call warns of."""

import warnings

import clusterrct as crt


def heard(call):
    """Return the result, and its design warnings by code."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    found = [w.message for w in caught if isinstance(w.message, crt.DesignWarning)]
    return result, {message.code: str(message) for message in found}
