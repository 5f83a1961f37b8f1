"""What the models of log increments with random-walk effects share.

A model describes its effects once, as a `effects.EffectMap`. From that, `system` lays out
statsmodels' matrices with an origin as the time step, and `regression` writes the same model as
generalised least squares. The filter and smoother give the likelihood and the effects. The
regression checks them, and gives the covariances across origins that the recursions do not keep
(Verrall 1989, 4.2.3).
"""
