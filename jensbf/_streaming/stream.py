"""Long runs in chunks, with a progress bar and checkpoints."""

import dataclasses
import functools
import operator
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.data import checks
from .._base.data.inputs import check_narrowing, pack
from .._base.failures import Ledger
from .._base.interrupts import interruptible
from .._base.kernels.devices import entry_point, place
from .._base.labels import Labels, order_of
from .._base.labels.times import text_of
from .._base.manual import See
from .._base.progress import progress_bar
from .._base.tracing.traced import template
from .._driver import loop, sensors
from .._driver.assimilate import ending, watching
from .._driver.halting import calls_python, report_run
from .._driver.prepare import Setup, prepare_run
from .._driver.result import SUMMARIES, Result
from .._driver.series import check_possible, shape_observations
from .._driver.start import check_times, fitted_memory, read_start
from .._driver.state import RECENT, State, clock_in, labelled
from .._problem.binding import inputs_read
from .._problem.model import Model
from ..filters import AbstractFilter
from . import earlier
from .checkpoint import Checkpoint
from .chunks import Source
from .fingerprint import DataDigest
from .identity import difference as differing_run
from .identity import identity as identity_of

_OVERRIDE = "It was left as it is. Give another path, or pass `force_resume=True` if you know it to be this run."
# Between checkpoints within a chunk, so that a quick simulator does not write a file in each cycle.
_SECONDS = 1.0


class _Mark(NamedTuple):
    """Where a run stood after its last good cycle. It is set at once, so an interrupt cannot find it half made."""

    state: State
    cycles: int
    values: str
    outputs: int


class _Run:
    """A run in progress. Its functions are traced once, so a variable that changes meanwhile cannot reach it."""

    def __init__(self, prepare: Callable[..., Setup], source: Source, first: tuple, keep: tuple[str, ...]):
        self.prepare, self.source, self.keep = prepare, source, keep
        self.setup = self.prepared(first)
        self.progress, self.data = self.setup.progress, self.setup.data
        self.seal()
        self.done, self.digest, self.warned = 0, DataDigest(), False
        self.outputs: list[dict] = []
        self.first, self.cut, self.padded = first, (), False
        self.mark: _Mark | None = None

    def prepared(self, chunk: tuple) -> Setup:
        return watching(self.prepare(ys=chunk[0], inputs=chunk[1], labels=self.source.labels))

    def go_on_from(self, state: State) -> None:
        memory = fitted_memory(state.memory, self.setup.progress.state.memory)
        state = dataclasses.replace(state, memory=memory)
        self.progress = dataclasses.replace(self.progress, state=state, cycle=state.cycle)

    def seal(self) -> None:
        self.step = loop.sealed(self.setup.cycle, self.progress, template(self.setup.data, 1))
        self.reads = inputs_read(self.setup.cycle, self.setup.data[1])

    def take(self, most: int) -> bool:
        """Make the next checked chunk the current `data`, if there is one."""
        chunk = self.source.take(most)
        if chunk is None:
            return False
        layout, (first_ys, first_inputs) = self.setup.cycle.analyzer.layout, self.setup.data
        ys = shape_observations("ys", chunk[0], first_ys.shape[1:], layout, series=True)
        first_cycle = self.setup.progress.state.cycle + self.done
        check_possible("ys", self.setup.cycle.analyzer.observation, ys, self.setup.labels, first_cycle)
        inputs, before = pack(chunk[1]), self.data[1]
        if template(inputs, 1) != template(first_inputs, 1):
            self.setup = self.prepared((ys, chunk[1]))  # An iterator's inputs have changed type, as from 0 to 0.5.
            self.go_on_from(self.progress.state)
            self.seal()
        elif self.done and not self.warned:
            joined = jax.tree.map(lambda old, new: np.concatenate([old[-1:], new]), before, inputs)
            self.warned = check_narrowing(joined, self.reads, layout.dtype, series=True)
        self.data = ys, inputs
        self.done += len(ys)
        return True

    def note_data(self, data: tuple) -> None:
        self.digest.update((data[0], data[1][:1]))

    def kept(self, outputs: dict) -> dict:
        spreads = ("predicted_std", "noise_std", "_correlation") if "innovation" in self.keep else ()
        return {name: outputs[name] for name in (*self.keep, *spreads, "quantiles", "saved")}

    def row(self) -> dict:
        return self.kept(loop.row_outputs(self.step, self.progress, self.data))

    def advance(self, *, marking: bool, singly: bool) -> Iterator[int]:
        """Run the chunk, or `singly` its cycles, and yield how many each call has done."""
        if self.outputs:
            cycle = sensors.counted(self.setup.cycle, self.data[1], self.data[0].dtype, grow=True)
            structure: Any = jax.tree.structure(cycle)
            if structure != jax.tree.structure(self.setup.cycle):
                self.setup = self.setup._replace(cycle=cycle)
                self.seal()
        start, total = 0, len(self.data[0])
        while start < total:
            rows = slice(start, start + 1 if singly and not self.failed else total)
            data, start = jax.tree.map(operator.itemgetter(rows), self.data), rows.stop
            self.progress, outputs = loop.run(self.step, self.progress, data, self.setup.problem.mesh)
            self.outputs.append(jax.device_get(self.kept(outputs)))
            if marking and not self.failed:
                self.note_data(data)
                self.mark = _Mark(
                    self.progress.state, self.done - total + start, self.digest.value(), len(self.outputs)
                )
            yield len(data[0])

    @property
    def failed(self) -> bool:
        return bool(self.progress.status.code.item())

    def save(self, store: Checkpoint, identity: dict) -> None:
        """The good cycles that the checkpoint lacks, if there are any."""
        if self.mark is None or not (new := self.mark.cycles - (store.header or {}).get("cycles", 0)):
            return
        state, cycles, values, count = self.mark
        # The last call made them all, or one call made each.
        parts = self.outputs[count - 1 : count]
        if any(len(leaf) < new for leaf in jax.tree.leaves(parts)):
            parts = self.outputs[count - new : count]
        skipped = max(cycles - RECENT, 0)
        labels = self.setup.labels.having(time=self.source.time(skipped, cycles))
        header = {
            "cycles": cycles,
            "values": values,
            "shapes": [leaf.shape[1:] for leaf in jax.tree.leaves(self.first)],
            "padded": self.padded,
            "labels": labels.to_json(),
        }
        store.append(labelled(state, self.setup.start, labels, skipped), _joined(parts), header | identity)

    def identity(self, setup: Setup, model: Model) -> dict:
        """Under JAX's default way to draw, which a traced function would otherwise carry in its text."""
        default = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
        with jax.threefry_partitionable(True):
            return identity_of(setup if default else self.prepared(self.cut or self.first), model)

    def as_stored(self, header: dict) -> Setup:
        """The run as it was set up before a later cycle needed more slots for its readings."""
        leaves, structure = jax.tree.flatten(self.first)
        shapes = header.get("shapes", ())
        if len(shapes) != len(leaves) or len(leaves) == 1 or not shapes[0] < list(leaves[0].shape[1:]):
            return self.setup
        try:
            cut = [leaf[(slice(None), *map(slice, shape))] for leaf, shape in zip(leaves, shapes, strict=True)]
            setup = self.prepared(chunk := jax.tree.unflatten(structure, cut))
        except (TypeError, ValueError, IndexError):  # Its h has a fixed size, so it is another run.
            return self.setup
        self.cut = chunk
        return setup

    def _differing_data(self, store: Checkpoint, header: dict, size: int) -> str | None:
        """Read past the cycles that the checkpoint covers, and check that they are the same."""
        cycles, old = header["cycles"], earlier.EarlierDataDigest()
        while self.done < cycles:
            if not self.take(min(size, cycles - self.done)):
                raise store.error(f"covers {cycles} cycles, but the data has only {self.done}; give it from its start")
            self.note_data(self.data)
            if "values" not in header:
                old.update((self.data[0], self.data[1][:1]))
        same = self.digest.value() == header["values"] if "values" in header else old.value() == header.get("data")
        return None if same else f"its data differs within the first {cycles} cycles"

    def _differing_time(self, state: State) -> str | None:
        clock, time = clock_in(state), self.source.time(self.done - 1, self.done)
        if clock is None or clock.behind or time.index is None or time.is_row_numbers:
            return None
        last = clock.last.at(clock.last.index[-1:])
        if order_of(time, last, time=True) is not None:
            return None
        return f"its last time is {text_of(last.index[0])}, and that row of `ys` has {text_of(time.index[0])}"

    def resume(self, store: Checkpoint, model: Model, identity: dict, size: int, force: bool) -> None:
        header: Any = store.header
        if "calibration" in header:
            raise store.error("is one of `calibrate`")
        then = self.as_stored(header)
        self.padded = header.get("padded", False) or then is not self.setup
        fresh = identity if then is self.setup else self.identity(then, model)
        old = header["format"] < 3
        difference = earlier.difference(header, then, model, fresh) if old else differing_run(header, fresh)

        def refuse_if(difference: str | None) -> None:
            if difference and not force:
                raise store.error(f"is from another run: {difference}", _OVERRIDE)

        refuse_if(difference)
        refuse_if(in_data := self._differing_data(store, header, size))
        like = (then if self.padded else self.setup).progress.state
        if store.holds("._ledger"):
            like = dataclasses.replace(like, _ledger=Ledger.empty(self.setup.cycle.analyzer.layout.size))
        state, self.outputs = store.load(like, self.row(), header["cycles"], self.padded, force)
        refuse_if(difference := difference or in_data or self._differing_time(state))
        if difference:
            See.CHECKPOINTS.warn(f"The checkpoint is resumed as `force_resume` asks, although {difference}.")
        if (mesh := self.setup.problem.mesh) is not None:
            split = place(state.ensemble, mesh, self.setup.cycle.analyzer.filter.split_axis)
            state = dataclasses.replace(state, ensemble=split)
        # Format 2 kept its doubts in the header.
        self.go_on_from(dataclasses.replace(state, _history=state._history.including(**header.get("doubts", {}))))
        self.progress = loop.on_device(self.progress)
        if store.holds("._ledger"):
            self.seal()


def _joined(outputs: list[dict]) -> dict:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *outputs) if outputs else {}


def _to_the_end(run: _Run, size: int, store: Checkpoint | None, identity: dict, progress: bool) -> None:
    """A simulator's cycles are run one by one, so that each counts as soon as it is finished."""
    singly, saved_at = calls_python(run.setup.cycle) and (progress or store is not None), time.monotonic()
    with progress_bar(progress, total=run.source.total, initial=run.done, unit="cycle") as bar:
        while not run.failed and run.take(size):
            try:
                for cycles in run.advance(marking=store is not None, singly=singly):
                    if store is not None and time.monotonic() > saved_at + _SECONDS:
                        run.save(store, identity)
                        saved_at = time.monotonic()
                    bar.update(cycles)
            finally:
                if store is not None:
                    run.save(store, identity)


@entry_point
@interruptible()
def stream(
    filter: AbstractFilter,
    model: Model,
    ys: Any,
    ensemble: PyTree | State,
    *,
    key: PRNGKeyArray,
    chunk: int = 1000,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    keep: Sequence[str] | str = SUMMARIES,
    force_resume: bool = False,
    inputs: PyTree = None,
    quantiles: Sequence[float] | None = None,
    save: str | Sequence[str] | Callable | None = None,
    constrain: Callable | None = None,
    mesh: Any = None,
    throw: bool = True,
) -> Result:
    """`assimilate`, one chunk of cycles at a time, with the same result. Its outputs are NumPy arrays.

    Args:
        ys: an array, or an iterator that gives one cycle's observation at a time. `inputs` may be an iterator too.
        chunk: the cycles in each scan, between progress updates and checkpoints.
        checkpoint: a folder to save to after each chunk. If it holds this run, the run goes on from there:
            repeat the same call, with the data from its start. The data may have grown since.
        keep: the summaries to collect, by their names in `Result`. The others are None, and take no memory.
        force_resume: go on from a checkpoint that seems to be another run's, or has lost output files, with a
            warning. Shapes must still fit.

    The other arguments are those of `assimilate`. After a failure the outputs end with the failed chunk, and
    the checkpoint stays at the last good one. With an `external` function it holds every finished cycle.
    """
    if checks.is_traced((filter, model, ensemble, key)) or isinstance(ys, jax.core.Tracer):
        raise See.TRACING.bad_type(
            "`stream` runs a Python loop, so it cannot be traced. Under `jit` or `vmap` use `assimilate`."
        )
    size, names = checks.count("chunk", chunk), [keep] if isinstance(keep, str) else keep
    keep = tuple(checks.choice("keep", name, (*SUMMARIES, "quantiles")) for name in names)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    stored = (store.header or {}).get("labels") if store else None
    ensemble, labels = read_start("ensemble", ensemble, filter, model, stored=stored and Labels.from_json(stored))
    source = Source(ys, inputs, labels)
    first = source.take(size)
    if first is None:
        raise See.OBSERVATIONS.bad_value("`ys`: got an empty iterator, expected at least one cycle.")
    source.put_back(first)
    check_times("ys", labels.having(time=source.time(0, source.total or len(first[0]))), ensemble, inputs)
    options: dict[str, Any] = {"key": key, "constrain": constrain, "mesh": mesh, "quantiles": quantiles, "save": save}
    run = _Run(functools.partial(prepare_run, filter, model, ensemble=ensemble, **options), source, first, keep)
    loop.require_room(run.row(), source.total or 1, on_host=True)

    identity = {}
    if store is not None:
        if run.setup.problem.mesh is not None and run.setup.problem.mesh.is_multi_process:
            raise See.CHECKPOINTS.bad_value(
                "`checkpoint`: got a mesh that spans processes, expected one within this process."
            )
        identity = run.identity(run.setup, model)
        if store.header is not None:
            run.resume(store, model, identity, size, force_resume)

    _to_the_end(run, size, store, identity, progress)
    setup = run.setup._replace(labels=run.setup.labels.having(time=source.time(0, run.done)))
    chunk_start = run.setup.progress.state.cycle + (run.done - len(run.data[0]))
    absent: dict[str, Any] = dict.fromkeys((*SUMMARIES, "saved"))
    result = Result(**(absent | _joined(run.outputs)), **ending(setup, run.progress, run.data, chunk_start))
    return report_run(result.status, result, throw)
