"""How far to trust a promise that was made by another machine's clock."""

# The part of a lease or a vouch that is given up, to allow for clocks that run at different rates.
MARGIN = 0.1
TRUSTED_SHARE = 1 - MARGIN


def trusted_until(sent: float, duration: float) -> float:
    """Counted from the asking, since the answer may have waited anywhere for any time."""
    return sent + duration * TRUSTED_SHARE


def trusted_since(received: float, duration: float) -> float:
    """The like for a claim about the past, which is counted back from the answer."""
    return received - duration * TRUSTED_SHARE
