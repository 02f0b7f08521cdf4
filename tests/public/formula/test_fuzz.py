"""A short run of the fuzzer, which `support/fuzzing.py` can also run for minutes."""

import pytest
from fuzzing import PARSERS, run_fuzz_case


@pytest.mark.parametrize("parser", PARSERS)
def test_parser_random_text_returns_result_or_raises_package_error(parser):
    found = dict(run_fuzz_case(parser, seed) for seed in range(600))
    assert {text: end for text, end in found.items() if end not in ("result", "refused")} == {}
    assert list(found.values()).count("result") > 30
