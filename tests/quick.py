"""The fits with a flat manifold, linear dynamics and no second fit, unless a test asks for more.

They take a tenth of the default's time. The default itself is tested in training/test_default.py, and by the manual.
"""

import functools

import torch_hsde
from torch_hsde import Head

FLAT = {"manifold": "flat", "dynamics": "linear"}
OPTIONS = "--model.manifold flat --model.dynamics linear"


def _quickly(function, head_at):
    @functools.wraps(function)
    def call(*arguments, **options):
        head = options.get("head", arguments[head_at] if len(arguments) > head_at else None)
        has_manifold = any(isinstance(one, Head) for one in (head if isinstance(head, list) else [head]))
        quick = {"dynamics": "linear", "held_out_score": False} | ({} if has_manifold else {"manifold": "flat"})
        return function(*arguments, **quick | options)

    return call


fit, fit_sessions = _quickly(torch_hsde.fit, 3), _quickly(torch_hsde.fit_sessions, 3)
select_latent_dim = _quickly(torch_hsde.select_latent_dim, 3)
adapt = functools.partial(torch_hsde.adapt, held_out_score=False)
