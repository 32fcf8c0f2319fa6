"""Steps as a user writes them for `Flow`."""


def heun(f, t, y, tau):
    slope = f(t, y)
    return y + tau / 2 * (slope + f(t + tau, y + tau * slope))
