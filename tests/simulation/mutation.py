"""Taking a rule out of the product, to see that the simulation would notice."""

import pytest


def name_of(parameter):
    return getattr(parameter, "__name__", "")


def first_stale_seed(take_out, run, seeds):
    """The first seed on which the checker objects, once `take_out` has patched the product."""
    with pytest.MonkeyPatch.context() as patch:
        take_out(patch)
        stale = next((seed for seed in seeds if run(seed).violations), None)
    assert stale is not None, f"nothing was stale {take_out.__name__}"
    return stale
