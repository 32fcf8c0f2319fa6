"""The tests that the fused back end is expected to refuse, under `--backend fused`.

A key is a test's id without its folder, such as "test_events.py::test_name[case]". Its value is a
phrase that the refusal must contain. Any other refusal fails its test.
"""

REFUSALS = {
    "test_derivatives.py::test_a_field_with_forward_derivatives_only": "pure_callback",
    "test_ensemble.py::test_a_large_ensemble_with_a_progress_bar[True]": "a progress bar",
    "test_doses.py::test_rows_may_be_vectors_flags_and_random_keys": "dtype key",
    **{
        f"test_ensemble.py::test_lowers_for_cuda_in_float32_without_the_host[{case}]": "jax.export"
        for case in ("solve", "ensemble", "gradient")
    },
    "test_handing_over.py::test_a_jacobian_too_large_to_factorise_stays_explicit": "this large",
    **{
        f"test_implicit.py::test_composed_methods_adapt_on_a_linear_problem[base{i}]": "complex128"
        for i in range(4)
    },
}
