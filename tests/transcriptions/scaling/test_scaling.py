import numpy as np

import ocpkit as ok


def test_the_far_end_of_an_empty_chain_is_not_scaled_by_the_noise_of_its_first_values():
    """In the first interval the farthest patches simulate as 1e-25 or as zero, side by side."""
    p = ok.catalogue.load("patches-constant", patches=20, topology="ring")
    nlp = ok.transcribe(p, ok.LGR(1280, degree=1))
    assert np.abs(nlp.jacobian(nlp.x0)).max() < 1e3
