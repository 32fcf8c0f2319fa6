"""Every choice of how to solve a system, with the thresholds that make it.

The loop, the derivatives and the back ends read a `Plan`, whose record is in `plan.py`. A call
begins it with the options that the user gave, and `making.py` completes it:

    when a solve is called      methods.py      the method, if none is named
                                hand_over.py    whether a stiff method takes over
                                chunks.py       whether an ensemble runs in threads
    when JAX compiles it        backends.py     the back end, and the members in a block
                                derivatives.py  the algorithm and the method of a derivative
                                survey.py       the rough solve before some derivatives
                                steps.py        the linear solver, and what is unrolled

A derivative is compiled apart from the solve that gives the value, and so has a plan of its own.

The *work* of a field counts its arithmetic operations, where those in a matrix product count a
quarter each. A field `is_scalar` if its state, of at most `MAX_STATE` = 16 numbers, was taken apart
into scalars. A method with no `estimate_order` has no error estimate, and so cannot adapt.
"""
