"""The tests that the fused back end is expected to refuse, under `--backend fused`.

A key is a test's id without its folder, such as "test_events.py::test_name[case]". Its value is a
phrase that the refusal must contain. Any other refusal fails its test.
"""

REFUSALS: dict[str, str] = {}
