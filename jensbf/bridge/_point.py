"""The Schrödinger bridge from a point to a weighted sample (the paper's Algorithm 1).

With members U measured from the start, the log-weight of member m in the drift at (t, x) is

    x·U_m / (1 − t) − t |U_m|² / (2 (1 − t)) + ℓ_m

up to a constant, so a step is a matrix product, a softmax and another product. The bridge is a mixture of
Brownian bridges, so its law at the last grid time is known, and the exact sampler takes only the last step.
The automatic diffusion is shaped by the weighted covariance, so that work is done in a `Frame`. There the members
are resampled whole and then bridged in groups, in linear time.
Moving the start adds a straight line to every path and leaves the end points alone. The work is therefore
always done from the weighted mean, where float32 is most accurate.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import weights
from .._base.data import checks
from .._base.data.arrays import as_tree
from .._base.kernels.compute import divide, map_blocks, matmul, pad_rows, where_needed
from .._base.kernels.devices import map_rows
from .._base.kernels.draws import fold_in, normal, split, stored_normal
from .._base.layout import Layout
from .._base.manual import See
from ._diffusion import Diffusion, kernel_width
from ._frame import Frame, frame_of, standardised

_LOGITS_PER_BLOCK = 2**19
_FEW_COORDINATES = 4
_GROUP, _MOST_UNGROUPED = 256, 1024
# An axis that gets no blur still steers the drift, through a kernel this wide, so that others keep depending on it.
_STEERING_WIDTH = 0.5
# The paper's √steps, at which a diffusion is ten times the last step's noise.
_DIFFUSION_PER_WIDTH = 10.0
_FEWEST_FOR_A_COVARIANCE = 5.0


def endpoint_mean(
    x: Float[Array, "samples state"],
    data: Float[Array, "members state"],
    bias: Float[Array, "members"],
    clip: Array | None = None,
) -> Float[Array, "samples state"]:
    """The mean of `data` under the weights softmax(x·data + bias), row by row."""

    def block(rows: Array) -> Array:
        if data.shape[1] <= _FEW_COORDINATES:
            # Written out, so short a product fuses with the softmax.
            logits = sum((rows[:, k, None] * data[None, :, k] for k in range(data.shape[1])), bias[None])
        else:
            logits = matmul(rows, data.T) + bias[None]
        logits = logits - logits.max(1, keepdims=True)
        unnormalised = jnp.exp(logits if clip is None else jnp.maximum(logits, -clip))
        return matmul(unnormalised, data) / unnormalised.sum(1, keepdims=True)

    return map_blocks(block, x, _LOGITS_PER_BLOCK, len(data), least=64)


def _nearest(x: Array, data: Array, bias: Array, key: PRNGKeyArray) -> Int[Array, "samples"]:
    """For each row, one member drawn with the weights softmax(x·data + bias)."""

    def block(rows: tuple) -> Array:
        keys = jax.vmap(lambda index: fold_in(key, index))(rows[1])
        return jax.vmap(jax.random.categorical)(keys, matmul(rows[0], data.T) + bias[None]).astype(jnp.int32)

    return map_blocks(block, (x, jnp.arange(len(x))), _LOGITS_PER_BLOCK, len(data), least=64)


def _grouped_mean(
    x: Float[Array, "samples state"],
    data: Float[Array, "samples state"],
    bias: Float[Array, "samples"],
    mesh: Mesh | None,
) -> Float[Array, "samples state"]:
    """`endpoint_mean` within groups of rows. They are dealt like cards, so each group is a fair sample of `data`."""
    groups = -(-len(x) // _GROUP)
    size = -(-len(x) // groups)
    bias = jnp.pad(bias, (0, groups * size - len(x)), constant_values=jnp.finfo(bias.dtype).min)
    dealt = jax.tree.map(
        lambda rows: rows.reshape(size, groups, *rows.shape[1:]).swapaxes(0, 1),
        (*pad_rows((x, data), groups * size), bias),
    )

    def each(dealt: tuple, _: None) -> Array:
        return map_blocks(lambda block: jax.vmap(endpoint_mean)(*block), dealt, _LOGITS_PER_BLOCK, size**2)

    return map_rows(each, dealt, None, mesh).swapaxes(0, 1).reshape(-1, x.shape[1])[: len(x)]


def shaped(members: Float[Array, "members state"], log_weights: Float[Array, "members"], layout: Layout) -> Frame:
    """For sampling from data: a frame in which the automatic diffusion is 1 along each axis."""
    # Weights that rest on a few members give a collapsed covariance, so temper them just enough.
    power = weights.tempering_power(log_weights, min(len(members) / 2, _FEWEST_FOR_A_COVARIANCE))
    frame = frame_of(members, power * log_weights, layout.integers)
    width = kernel_width(jnp.maximum(frame.rank, 1), len(members), weights.effective_size(log_weights))
    scale = _DIFFUSION_PER_WIDTH * width
    return frame._replace(white=frame.white / scale, axes=frame.axes * scale, inverse=frame.inverse / scale)


class PointBridge(eqx.Module):
    """The settings that `bridge.sample` and `EnSBF` share, and the sampler itself."""

    steps: int = eqx.field(static=True)
    sampler: str = eqx.field(static=True)
    diffusion: Any
    start: Any
    temperature: Array | None
    clip: Array | None

    def __init__(self, steps: int, sampler: str, diffusion: Any, start: Any, temperature: Any, clip: Any):
        self.steps = checks.count("steps", steps)
        self.sampler = checks.choice("sampler", sampler, ("exact", "euler"))
        self.diffusion = _word_or_numbers("diffusion", diffusion, ("auto",), at_least=0)
        self.start = _word_or_numbers("start", start, ("origin", "mean"))
        self.clip = None if clip is None else checks.number("clip", clip, above=0)
        checked = checks.number("temperature", 1.0 if temperature is None else temperature, above=0)
        self.temperature = checked if sampler == "euler" else None
        tempered = temperature is not None and (checks.is_traced(temperature) or temperature != 1)
        if sampler == "exact" and (tempered or clip is not None):
            raise See.ARGUMENTS.bad_value(
                f"`{'temperature' if tempered else 'clip'}` changes the bridge's own terms, so the exact sampler "
                'does not hold: got sampler="exact", expected sampler="euler". '
                "Tempering the likelihood alone (`likelihood_temperature=`) works with both."
            )

    def scale(self, layout: Layout) -> Float[Array, "state"]:
        """Each coordinate's diffusion, if it was given in numbers."""
        scale = layout.per_coordinate("diffusion", self.diffusion)
        return jnp.where(layout.integers, 0, scale) if layout.has_integers else scale

    def origin(self, members: Array, layout: Layout) -> Float[Array, "state"]:
        if isinstance(self.start, Word):
            return members.mean(0) if self.start.word == "mean" else jnp.zeros_like(members[0])
        return layout.per_coordinate("start", self.start)

    def denoise(self, t: Any, x: Array, data: Array, log_weights: Array, mesh: Mesh | None = None) -> Array:
        """E[end point | x at time t], for a bridge of unit diffusion from the origin."""
        coldness = 1 if self.temperature is None else 1 / self.temperature
        bias = coldness * (log_weights - t / (2 * (1 - t)) * (data**2).sum(1))
        scaled = x * (coldness / (1 - t))
        return map_rows(lambda rows, shared: endpoint_mean(rows, *shared), scaled, (data, bias, self.clip), mesh)

    def run(
        self,
        members: Float[Array, "members state"],
        log_weights: Float[Array, "members"],
        samples: int,
        key: PRNGKeyArray,
        layout: Layout,
        *,
        paths: bool = False,
        mesh: Mesh | None = None,
    ) -> tuple[Float[Array, "*times samples state"], Int[Array, "samples"]]:
        """The samples, and the member that each ended at. A coordinate with no diffusion is copied from it."""
        log_weights = log_weights - log_weights.max()
        sampler = self._exact if self.sampler == "exact" else self._euler

        def ends(anchor: Array, offsets: Array) -> Array:
            if not paths:
                return anchor + offsets
            remaining = jnp.linspace(1, 0, self.steps + 1, dtype=offsets.dtype)[:, None, None]
            return remaining * self.origin(members, layout)[None, None] + (1 - remaining) * anchor[None] + offsets

        if isinstance(self.diffusion, Word):
            data, axes, *_ = shaped(members, log_weights, layout)
            x, ancestors = sampler(data, log_weights, (samples, data.shape[1]), key, paths, mesh)
            return ends(members[ancestors] - matmul(data[ancestors], axes), matmul(x, axes)), ancestors

        mean, scale = weights.moments(members, log_weights)[0][None], self.scale(layout)[None]

        def bridged() -> tuple[Array, Array]:
            data = divide(members - mean, scale)
            x, ancestors = sampler(data, log_weights, (samples, members.shape[1]), key, paths, mesh)
            # The published form draws its ancestors apart, and a single diffusion leaves it no need to.
            single = getattr(self.diffusion, "shape", None) == () and not layout.has_integers
            copies = paths or self.sampler == "exact" or not single
            anchor = jnp.where(scale == 0, members[ancestors], mean) if copies else mean
            return ends(anchor, (scale[None] if paths else scale) * x), ancestors

        if paths:
            return bridged()
        ancestors = weights.systematic(log_weights, samples, key=split(key, 3)[0])
        return where_needed((scale != 0).any(), bridged, (members[ancestors], ancestors))

    def redraw(
        self, diffusion: Diffusion, key: PRNGKeyArray, mesh: Mesh | None
    ) -> tuple[Float[Array, "members state"], Int[Array, "members"] | None]:
        """Bridge to equally weighted members, and give the samples the mean and the covariance of their frame.

        It returns each sample's offset from the member that it ended at, and those members, or None if they are in
        order.
        """
        frame, blur, added, limit, _ = diffusion
        white, sources, size, root = frame.white, None, len(frame.white), math.sqrt(self.steps)
        # That of the last step's noise, which restoring the covariance shrinks to √blur.
        width = jnp.where(blur > 0, jnp.sqrt(blur / (1 - blur)), _STEERING_WIDTH)[None]
        data, t = white / width, 1 - 1 / self.steps
        if self.sampler == "exact":
            noise = frame.noise(key, 2 * size).reshape(2, *white.shape)
            end = _grouped_mean(t * data + math.sqrt(t) * noise[0], data, -t / 2 * (data**2).sum(1), mesh) + noise[1]
        else:
            end, sources = self._euler(data / root, jnp.zeros_like(data[:, 0]), (size, len(blur)), key, False, mesh)
            order = jnp.argsort(sources)
            end, sources, white = root * end[order], sources[order], white[sources[order]]
        end = jnp.where(blur[None] > 0, width * end, white)
        # Undoing resampling's noise moves members by about 1/√members, which must not outdo a narrow kernel.
        restored = jnp.minimum(jnp.sqrt(size * jnp.minimum(blur.max(), limit)) / 3, 1)
        end += restored[None] * (standardised(end, frame.live) - end)
        return matmul(jnp.sqrt(1 + added)[None] * end - white, frame.axes), sources

    def _euler(
        self,
        data: Array,
        log_weights: Array,
        shape: tuple[int, int],
        key: PRNGKeyArray,
        paths: bool,
        mesh: Mesh | None,
    ) -> tuple[Array, Array]:
        def step(x: Array, at: tuple) -> tuple[Array, Array | None]:
            index, key = at
            pull = self.denoise(index / self.steps, x, data, log_weights, mesh) - x
            x = x + pull / (self.steps - index) + normal(key, shape, x.dtype) / math.sqrt(self.steps)
            return x, x if paths else None

        zero = jnp.zeros(shape, data.dtype)
        end, path = jax.lax.scan(
            step, zero, (jnp.arange(self.steps, dtype=data.dtype), jax.random.split(key, self.steps))
        )
        ancestors = _nearest(
            end * self.steps, data, log_weights - self.steps / 2 * (data**2).sum(1), fold_in(key, self.steps)
        )
        return end if path is None else jnp.concatenate([zero[None], path]), ancestors

    def _exact(
        self,
        data: Array,
        log_weights: Array,
        shape: tuple[int, int],
        key: PRNGKeyArray,
        paths: bool,
        mesh: Mesh | None,
    ) -> tuple[Array, Array]:
        index_key, noise_key, path_key = split(key, 3)
        dt = 1 / self.steps
        t = 1 - dt
        noise = stored_normal(noise_key, (2 * shape[0], shape[1]), data.dtype).reshape(2, *shape)
        ancestors = weights.systematic(log_weights, shape[0], key=index_key)
        drawn = data[ancestors]
        x = t * drawn + math.sqrt(t * dt) * noise[0]
        if isinstance(self.diffusion, Word) and min(len(data), len(drawn)) > _MOST_UNGROUPED:
            end = _grouped_mean(x / dt, drawn, -t / (2 * dt) * (drawn**2).sum(1), mesh)
        else:
            end = self.denoise(t, x, data, log_weights, mesh)
        end += math.sqrt(dt) * noise[1]
        if not paths:
            return end, ancestors
        # Given x, the earlier path is a Brownian bridge from the origin to it.
        increments = math.sqrt(dt) * normal(path_key, (self.steps, *shape), data.dtype)
        walk = jnp.cumsum(increments.at[0].set(0), axis=0)
        elapsed = jnp.linspace(0, 1, self.steps, dtype=data.dtype)[:, None, None]
        return jnp.concatenate([walk + elapsed * (x - walk[-1])[None], end[None]]), ancestors


class Word(eqx.Module):
    """A setting given as a word, held static so that its owner passes through plain `jit`."""

    word: str = eqx.field(static=True)

    def __repr__(self) -> str:
        return repr(self.word)


def _word_or_numbers(name: str, value: Any, words: tuple[str, ...], at_least: float | None = None) -> Any:
    if isinstance(value, Word):
        return value
    if isinstance(value, str) or value is None:
        return Word(checks.choice(name, value, words))
    return jax.tree.map(lambda leaf: checks.number(name, leaf, at_least=at_least, scalar=False), as_tree(name, value))
