"""Random residual programs. A seed gives the same program every time, as a function and as text."""

import random

import torch
import torch.nn.functional as F

from torchnls import SoftL1, least_squares

from .helpers import autograd_jacobian

UNARY = [
    "{a}.sin()", "{a}.cos()", "{a}.tanh()", "{a}.atan()", "{a}.sigmoid()", "{a}.erf()", "{a}.asinh()",
    "F.softplus({a})", "(-{a} ** 2).exp()", "({a} ** 2 + 1).log()", "({a} ** 2 + 0.5).sqrt()", "-{a}",
    "{a} * {c}", "{c} - {a}", "{a} ** 2", "({a}.abs() + 1) ** {c}", "1 / (2 + {a}.sin())",
]  # fmt: skip
KINKED = [
    "{a}.abs()",
    "{a}.clamp(-0.51, 0.73)",
    "torch.maximum({a}, {b})",
    "torch.where({a} > {c}, {a}, {b})",
]
BINARY = [
    "{a} + {b}", "{a} - {b}", "{a} * {b}", "{a} / (1 + {b} ** 2)", "torch.atan2({a}, 1 + {b} ** 2)",
    "torch.hypot({a}, 2 + {b}.cos())", "torch.lerp({a}, {b}, {c})",
]  # fmt: skip
SHAPING = [
    "{a}.flatten()", "{a}.reshape(-1, {k})", "{a}.reshape({k}, -1)", "{a}.transpose({d}, {e})", "{a}.unsqueeze({d})",
    "{a}[{i}]", "{a}[..., {i}]", "{a}[{k}:]", "{a}[..., {j}::{k}]", "{a}[..., :-{k}]", "{a}.flip({d})",
    "{a}.roll({i}, {d})", "{a}.diagonal()", "{a}.unfold({d}, {k}, {j} + 1)", "{a}.repeat({k}, 1)", "{a}[[{i}, {j}, 0]]",
    "{a}.unbind({d})[{i}]", "F.pad({a}, ({j}, {k}))", "torch.cat([{a}, {b}], {d})", "torch.stack([{a}, {b}], {d})",
    "torch.cat([{a}.flatten(), {b}.flatten()])", "{a}.expand({k}, *{a}.shape)",
]  # fmt: skip
REDUCING = [
    "{a}.sum({d})", "{a}.mean()", "{a}.mean({d}, keepdim=True)", "({a} ** 2 + 1).norm(dim={d})", "{a}.softmax({d})",
    "{a}.cumsum({d})", "{a}.logsumexp({d})", "{a} @ {b}", "{a} @ {b}.mT", "torch.outer({a}, {b})",
    "torch.einsum('...i,...i->...', {a}, {b})", "torch.linalg.cross({a}, {b})",
]  # fmt: skip
WRITES = [
    "{v} = {a}.clone(); {v}[{i}] = {b}", "{v} = {a}.clone(); {v}[..., {j}::{k}] += {b}",
    "{v} = torch.zeros(7, 6, dtype=x.dtype); {v}[{j}:, {i}] = {a}; {v}[{k}] -= {b}",
    "{v} = {a}.clone(); {v}.transpose({d}, {e})[{j}:{j} + {k}] = {b}",
]  # fmt: skip
DATA_SHAPES = [(6,), (24,), (6, 3), (4, 6), (2, 3, 4), (40, 2)]


class RandomProgram:
    """`program(x, y)`, with `x` of `n` unknowns and `y` of `data_shape`."""

    def __init__(self, seed, smooth=False, length=14):
        rng = random.Random(seed)
        generator = torch.Generator().manual_seed(seed)
        self.n, self.data_shape = rng.choice([1, 2, 3, 4, 6, 8]), rng.choice(DATA_SHAPES)
        self.shared = torch.randn(rng.choice(DATA_SHAPES), generator=generator, dtype=torch.float64)
        x, y = (torch.rand(shape, generator=generator).double() for shape in ((self.n,), self.data_shape))
        values = {"x": x, "y": y, "w": self.shared}
        unknown, lines = {"x"}, []
        while len(lines) < length:
            family = rng.choice([UNARY, BINARY, BINARY, SHAPING, SHAPING, REDUCING, WRITES] + [KINKED] * (not smooth))
            for _ in range(10):
                name, names = f"v{len(lines)}", list(values)
                a, b = (
                    rng.choice([name for name in names if name in unknown][-2:] + names[-1:]),
                    rng.choice(names),
                )
                template = rng.choice(family)
                line = (template if "{v}" in template else "{v} = " + template).format(
                    v=name, a=a, b=b, c=round(rng.uniform(0.2, 1.7), 2), i=rng.randint(-2, 2), j=rng.randint(0, 2),
                    k=rng.randint(1, 3), d=rng.randint(-1, 1), e=rng.randint(-1, 1),
                )  # fmt: skip
                if (".mT" in line and values[b].ndim < 2) or (".flip" in line and not values[a].ndim):
                    continue  # torch warns of the one, and cannot batch the other
                try:
                    value = _run(line, values)[name]
                except (RuntimeError, IndexError, ValueError, AssertionError):
                    continue  # the shapes do not fit
                if 0 < value.numel() <= 200 and value.abs().max() < 30:
                    values[name] = value
                    unknown |= {name} if a in unknown or (b in unknown and "{b}" in template) else set()
                    lines.append(line)
                    break
        self.outputs = [[name for name in values if name in unknown][-1], rng.choice(sorted(unknown))]
        self.text = "\n".join(lines)

    def __call__(self, x, y, w=None):
        values = _run(self.text, {"x": x, "y": y, "w": self.shared.to(x.dtype) if w is None else w})
        return [values[name] for name in self.outputs]

    def __repr__(self):
        return f"x {self.n}, y {self.data_shape}, w {tuple(self.shared.shape)}\n{self.text}\nreturn {self.outputs}"


def inputs_for(program, dtype):
    return torch.randn(5, program.n, dtype=dtype), torch.randn(5, *program.data_shape, dtype=dtype)


def random_fit(seed):
    """`solve(engine, *inputs)`, its inputs, and the program that it fits."""
    program = RandomProgram(10**6 + seed, smooth=True, length=10)
    truth, y = inputs_for(program, torch.float64)
    targets = autograd_jacobian(program, truth, y)[0]
    targets += 0.05 * torch.randn_like(targets)
    options = {"method": "gn" if seed % 3 == 0 else "lm", "loss": SoftL1(0.1) if seed % 4 == 1 else None}
    options |= {"backward": "gauss_newton" if seed % 5 == 2 else "implicit", "in_dims": 0}

    def solve(engine, w, *data):
        def residual(x, y, target, prior):
            return torch.cat([part.flatten() for part in program(x, y, w)]) - target, x - prior

        return least_squares(residual, (truth + 0.05).to(w.device), *data, engine=engine, **options)

    return solve, (program.shared, y, targets, truth), program


def _run(text, values):
    scope = {"torch": torch, "F": F, **values}
    exec(text, scope)
    return scope
